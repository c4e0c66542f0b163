// The tiled matrix product under convolutions and attention. Bound by arithmetic; sums are f32.
//
// A workgroup makes a TILE_ROWS by TILE_COLUMNS tile, and each thread one, two or four 4×4 blocks of it. Both
// operands pass through workgroup memory 16 deep, and the next step's quads are fetched before this step's
// multiplications. The largest tile takes 16 KiB.
//
// A "line" is a row of the left operand or a column of the right. A quad is four values that are adjacent in
// memory: along the depth or along the lines, as the kernel says. Quads are never taken apart on their way
// through workgroup memory; a block is transposed in registers instead, which costs nothing.
//
// The kernel supplies:
//   LEFT_ALONG_DEPTH, RIGHT_ALONG_DEPTH
//   depth_radices() -> vec2u    the middle and the lowest radix of a `Depth`'s digits
//   left_cursor(line) -> vec4u    whatever `left` needs that is the same at every depth
//   left(cursor, depth), right(line, depth) -> vec4f    zeros outside the operand
//   emit(row, column, quad)    called for the whole tile, so also outside the result

#part operands
override TILE_ROWS: u32 = 64u;
override TILE_COLUMNS: u32 = 64u;
const STEP = 16u;

// A place along the depth, also as three digits, such as a tap's row and column and a channel. The digits are
// carried from step to step, since a division costs some GPUs dozens of instructions.
struct Depth {
    k: u32,
    digits: vec3u,
}

fn depth_at(k: u32) -> Depth {
    let radices = depth_radices();
    return Depth(k, vec3u(k / radices.y / radices.x, k / radices.y % radices.x, k % radices.y));
}

fn add_depths(a: Depth, b: Depth) -> Depth {
    let radices = depth_radices();
    var digits = a.digits + b.digits;
    digits.y += u32(digits.z >= radices.y);
    digits.x += u32(digits.y >= radices.x);
    // A digit below its radix wraps round when that is taken away, and so stays as it is.
    return Depth(a.k + b.k, vec3u(digits.x, min(digits.yz, digits.yz - radices)));
}

// One operand's share of workgroup memory.
struct Panel {
    start: u32,
    lines: u32,
    along_depth: bool,
}

// A thread fetches a quad in each of up to four turns. All lie at one depth, so what depends on it is worked out once.
const MAX_TURNS = 4u;

fn turns(panel: Panel) -> u32 {
    return div_ceil(4u * panel.lines, WORKGROUP);
}

fn fetched_depth(panel: Panel) -> u32 {
    return select(thread / (WORKGROUP / STEP), thread % 4u * 4u, panel.along_depth);
}

fn fetched_line(panel: Panel, turn: u32) -> u32 {
    let first = select(thread % (WORKGROUP / STEP) * 4u, thread / 4u, panel.along_depth);
    return turn * (WORKGROUP / 4u) + first;
}

fn takes_turn(panel: Panel, turn: u32) -> bool {
    return (turn + 1u) * WORKGROUP <= 4u * panel.lines || fetched_line(panel, turn) < panel.lines;
}

#part block_product
fn row_product(sum: vec4f, a: vec4f, b: mat4x4f) -> vec4f {
    return fma(a.wwww, b[3], fma(a.zzzz, b[2], fma(a.yyyy, b[1], fma(a.xxxx, b[0], sum))));
}

// Each vector of a matrix is a row here.
fn block_product(sum: mat4x4f, a: mat4x4f, b: mat4x4f) -> mat4x4f {
    return mat4x4f(
        row_product(sum[0], a[0], b),
        row_product(sum[1], a[1], b),
        row_product(sum[2], a[2], b),
        row_product(sum[3], a[3], b),
    );
}

#part gemm
#use operands, block_product

override ROW_BLOCKS: u32 = 1u;
override COLUMN_BLOCKS: u32 = 1u;
override ROW_THREADS: u32 = TILE_ROWS / (4u * ROW_BLOCKS);
override COLUMN_THREADS: u32 = TILE_COLUMNS / (4u * COLUMN_BLOCKS);
// The largest tile has no room for padding.
override PADDING: u32 = select(0u, 33u, TILE_ROWS + TILE_COLUMNS < 256u);
override TILE_QUADS: u32 = 4u * (TILE_ROWS + TILE_COLUMNS) + 2u * PADDING;
// Sums each step apart before adding it, which rounds a quarter as much. For tiles of one block a thread.
override SUMS_BY_STEP: bool = false;

// Each panel is 16 rows of `lines / 4` quads. Block `(k / 4, line / 4)` is four rows of one column.
var<workgroup> tiles: array<vec4f, TILE_QUADS>;

// Threads that fetch along the depth store to one column, which must not lie in one bank. Padding shifts the rows
// at no cost, as a thread's reads stay at fixed distances. Without it, the columns are permuted.
fn address(panel: Panel, row: u32, column: u32) -> u32 {
    let row_start = panel.start + row * (panel.lines / 4u);
    if !panel.along_depth { return row_start + column; }
    if PADDING > 0u { return row_start + row / 4u * 10u + row % 4u + column; }
    return row_start + (column ^ (row / 4u * 2u + row % 2u));
}

fn stash(panel: Panel, turn: u32, quad: vec4f) {
    let line = fetched_line(panel, turn);
    if takes_turn(panel, turn) { tiles[address(panel, fetched_depth(panel) + line % 4u, line / 4u)] = quad; }
}

fn block(panel: Panel, k: u32, column: u32, transposed: bool) -> mat4x4f {
    let stored = mat4x4f(
        tiles[address(panel, k, column)],
        tiles[address(panel, k + 1u, column)],
        tiles[address(panel, k + 2u, column)],
        tiles[address(panel, k + 3u, column)],
    );
    if transposed { return transpose(stored); }
    return stored;
}

// `count` is the same in every thread, but WebGPU allows barriers in a loop only where it can prove that of the
// bound, and it proves nothing of private variables. So the count passes through workgroup memory.
fn uniform_count(count: u32) -> u32 {
    if thread == 0u { tiles[0] = vec4f(f32(count)); }
    return u32(workgroupUniformLoad(&tiles[0]).x);
}

// Makes tile `(row_tile, column_tile)` from the depths `start..end`. `start` is a multiple of 4.
fn multiply(row_tile: u32, column_tile: u32, start: u32, end: u32) {
    let a = Panel(0u, TILE_ROWS, LEFT_ALONG_DEPTH);
    let b = Panel(4u * TILE_ROWS + PADDING, TILE_COLUMNS, RIGHT_ALONG_DEPTH);
    let top = row_tile * TILE_ROWS;
    let side = column_tile * TILE_COLUMNS;
    var cursors: array<vec4u, MAX_TURNS>;
    for (var turn = 0u; turn < turns(a); turn++) { cursors[turn] = left_cursor(top + fetched_line(a, turn)); }
    var a_depth = depth_at(start + fetched_depth(a));
    var b_depth = depth_at(start + fetched_depth(b));
    let stride = depth_at(STEP);
    let row = thread / COLUMN_THREADS;
    let column = thread % COLUMN_THREADS;
    var sums: array<mat4x4f, 4>;

    // Each round fetches one step and multiplies the one before.
    let steps = uniform_count(div_ceil(max(start, end) - start, STEP));
    for (var done = 0u; done <= steps; done++) {
        var a_quads: array<vec4f, MAX_TURNS>;
        var b_quads: array<vec4f, MAX_TURNS>;
        if a_depth.k < end {
            for (var turn = 0u; turn < turns(a); turn++) {
                if takes_turn(a, turn) { a_quads[turn] = left(cursors[turn], a_depth); }
            }
        }
        if b_depth.k < end {
            for (var turn = 0u; turn < turns(b); turn++) {
                if takes_turn(b, turn) { b_quads[turn] = right(side + fetched_line(b, turn), b_depth); }
            }
        }
        a_depth = add_depths(a_depth, stride);
        // Operands that lie the same way share their depth, which saves registers.
        if LEFT_ALONG_DEPTH == RIGHT_ALONG_DEPTH { b_depth = a_depth; } else { b_depth = add_depths(b_depth, stride); }
        if done > 0u {
            let before = sums[0];
            if SUMS_BY_STEP { sums[0] = mat4x4f(); }
            for (var depth = 0u; depth < STEP; depth += 4u) {
                let upper = block(a, depth, row, !LEFT_ALONG_DEPTH);
                let near = block(b, depth, column, RIGHT_ALONG_DEPTH);
                sums[0] = block_product(sums[0], upper, near);
                if ROW_BLOCKS > 1u {
                    let lower = block(a, depth, row + ROW_THREADS, !LEFT_ALONG_DEPTH);
                    sums[1] = block_product(sums[1], lower, near);
                    if COLUMN_BLOCKS > 1u {
                        let far = block(b, depth, column + COLUMN_THREADS, RIGHT_ALONG_DEPTH);
                        sums[2] = block_product(sums[2], upper, far);
                        sums[3] = block_product(sums[3], lower, far);
                    }
                }
            }
            if SUMS_BY_STEP { sums[0] += before; }
        }
        workgroupBarrier();
        for (var turn = 0u; turn < turns(a); turn++) { stash(a, turn, a_quads[turn]); }
        for (var turn = 0u; turn < turns(b); turn++) { stash(b, turn, b_quads[turn]); }
        workgroupBarrier();
    }

    // The sums move up a place each time. An index that varied would push them out of registers.
    for (var index = 0u; index < ROW_BLOCKS * COLUMN_BLOCKS; index++) {
        var rows = sums[0];
        sums = array(sums[1], sums[2], sums[3], rows);
        for (var i = 0u; i < 4u; i++) {
            let block_row = row + index % 2u * ROW_THREADS;
            emit(top + 4u * block_row + i, side + 4u * (column + index / 2u * COLUMN_THREADS), rows[0]);
            rows = mat4x4f(rows[1], rows[2], rows[3], rows[0]);
        }
    }
}

// Keeps a device busy with nothing but multiply-adds: 512 FLOPs for each thread and round.
#kernel burn
#buffers y: f32x4
#scalars rounds: u32, factor: f32
#use block_product

fn run(group: u32) {
    let seed = vec4f(LANES + thread) * args.factor;
    let a = mat4x4f(seed, seed.yzwx, seed.zwxy, seed.wxyz);
    var sum = a;
    for (var i = 0u; i < args.rounds; i++) {
        sum = block_product(a, block_product(a, block_product(a, block_product(a, sum, a), a), a), a);
    }
    y_set4(4u * item(group), sum[0] + sum[1] + sum[2] + sum[3]);
}
