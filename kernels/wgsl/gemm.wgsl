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
//   left_cursor(line) -> vec4u    whatever `left` needs that is the same at every depth
//   left(cursor, k), right(line, k) -> vec4f    zeros outside the operand
//   emit(row, column, quad)    called for the whole tile, so also outside the result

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
#use block_product

override TILE_ROWS: u32 = 64u;
override TILE_COLUMNS: u32 = 64u;
override COLUMN_THREADS: u32 = min(16u, TILE_COLUMNS / 4u);
override ROW_THREADS: u32 = THREADS / COLUMN_THREADS;
override ROW_BLOCKS: u32 = TILE_ROWS / (4u * ROW_THREADS);
override COLUMN_BLOCKS: u32 = TILE_COLUMNS / (4u * COLUMN_THREADS);
override TILE_QUADS: u32 = 4u * (TILE_ROWS + TILE_COLUMNS);
// Sums each step apart before adding it, which rounds a quarter as much. For tiles of one block a thread.
override SUMS_BY_STEP: bool = false;
const STEP = 16u;

var<workgroup> tiles: array<vec4f, TILE_QUADS>;

// One operand's share of `tiles`: 16 rows of `lines / 4` quads. Block `(k / 4, line / 4)` is four rows of one column.
struct Panel {
    start: u32,
    lines: u32,
    along_depth: bool,
}

// The line and depth of the quad that a thread fetches in its first or second turn.
fn fetched(panel: Panel, turn: u32) -> vec2u {
    let slot = turn * THREADS + thread;
    let quads = panel.lines / 4u;
    return select(vec2u(slot % quads * 4u, slot / quads), vec2u(slot / 4u, slot % 4u * 4u), panel.along_depth);
}

fn takes_turn(panel: Panel, turn: u32) -> bool {
    return turn * THREADS + thread < 4u * panel.lines;
}

// Threads that fetch along the depth store to one column, so columns are permuted to spread them over banks.
fn address(panel: Panel, row: u32, column: u32) -> u32 {
    let twist = select(0u, row / 4u * 2u + row % 2u, panel.along_depth);
    return panel.start + row * (panel.lines / 4u) + (column ^ twist);
}

fn stash(panel: Panel, turn: u32, quad: vec4f) {
    let at = fetched(panel, turn);
    if takes_turn(panel, turn) { tiles[address(panel, at.y + at.x % 4u, at.x / 4u)] = quad; }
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
    let b = Panel(4u * TILE_ROWS, TILE_COLUMNS, RIGHT_ALONG_DEPTH);
    let top = row_tile * TILE_ROWS;
    let side = column_tile * TILE_COLUMNS;
    let a_at = array(fetched(a, 0u), fetched(a, 1u));
    let b_at = array(fetched(b, 0u), fetched(b, 1u));
    let cursors = array(left_cursor(top + a_at[0].x), left_cursor(top + a_at[1].x));
    let row = thread / COLUMN_THREADS;
    let column = thread % COLUMN_THREADS;
    var sums: array<mat4x4f, 4>;

    // Each round fetches one step and multiplies the one before.
    let steps = uniform_count(div_ceil(max(start, end) - start, STEP));
    for (var done = 0u; done <= steps; done++) {
        let k = start + done * STEP;
        var a0 = ZERO;
        var a1 = ZERO;
        var b0 = ZERO;
        var b1 = ZERO;
        if k + a_at[0].y < end { a0 = left(cursors[0], k + a_at[0].y); }
        if TILE_ROWS > 64u && k + a_at[1].y < end { a1 = left(cursors[1], k + a_at[1].y); }
        if takes_turn(b, 0u) && k + b_at[0].y < end { b0 = right(side + b_at[0].x, k + b_at[0].y); }
        if TILE_COLUMNS > 64u && k + b_at[1].y < end { b1 = right(side + b_at[1].x, k + b_at[1].y); }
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
        stash(a, 0u, a0);
        if TILE_ROWS > 64u { stash(a, 1u, a1); }
        stash(b, 0u, b0);
        if TILE_COLUMNS > 64u { stash(b, 1u, b1); }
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
