// Resampling, pooling, resizing and maps along one axis, on NHWC tensors. Bound by memory: neighbouring threads
// take neighbouring channels, and the cache serves the windows' overlap.

#part windowed
#buffers x: actx4, y: actx4
#scalars count: u32, channels: u32, x_height: u32, x_width: u32, y_height: u32, y_width: u32

fn whole_quads() -> bool {
    return args.channels % 4u == 0u;
}

fn in_x(image: u32, row: u32, column: u32, channel: u32) -> u32 {
    return ((image * args.x_height + row) * args.x_width + column) * args.channels + channel;
}

// Four channels of a pixel, or the one channel in every lane when quads straddle pixels.
fn input(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    let at = in_x(image, row, column, channel);
    if whole_quads() { return x_get4(at); }
    return vec4f(x_get(at));
}

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    var result = ZERO;
    for (var lane = 0u; lane < select(min(4u, args.count - at), 1u, whole_quads()); lane++) {
        let pixel = (at + lane) / args.channels;
        let line = pixel / args.y_width;
        let value =
            output(line / args.y_height, line % args.y_height, pixel % args.y_width, (at + lane) % args.channels);
        result = select(result, value, LANES >= vec4u(lane));
    }
    y_set_some(at, result, args.count - at);
}

#kernel resample
#use windowed
#buffers bias: f32
#scalars up: u32, down: u32, pad: u32, taps: u32
#scalars tap0: f32, tap1: f32, tap2: f32, tap3: f32, tap4: f32, tap5: f32, tap6: f32, tap7: f32

fn tap(index: u32) -> f32 {
    let low = vec4f(args.tap0, args.tap1, args.tap2, args.tap3);
    let high = vec4f(args.tap4, args.tap5, args.tap6, args.tap7);
    return select(low, high, index >= 4u)[index % 4u];
}

// `up` is 1 or 2, so this is both its logarithm and the mask of a remainder.
fn up_bits() -> u32 {
    return args.up - 1u;
}

fn output(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    var sum = ZERO;
    if has_bias() { sum = bias_some(channel, select(1u, 4u, whole_quads())); }
    if !whole_quads() { sum = sum.xxxx; }
    // Positions before the image wrap round, and so fail the same test as those after it.
    let is_signal = args.x_height == 1u && args.y_height == 1u;
    let top = select(row * args.down - args.pad, 0u, is_signal);
    let left = column * args.down - args.pad;
    for (var i = top & up_bits(); i < select(args.taps, 1u, is_signal); i += args.up) {
        let r = (top + i) >> up_bits();
        let row_weight = select(tap(i), 1.0, is_signal);
        for (var j = left & up_bits(); j < args.taps; j += args.up) {
            let c = (left + j) >> up_bits();
            if r < args.x_height && c < args.x_width { sum += row_weight * tap(j) * input(image, r, c, channel); }
        }
    }
    return sum;
}

#kernel pool
#use windowed
#scalars size: u32, stride: u32, pad_top: u32, pad_left: u32, mean: u32

fn output(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    let pad = vec2u(args.pad_top, args.pad_left);
    let corner = vec2u(row, column) * args.stride;
    let start = max(corner, pad) - pad;
    let end = min(corner + args.size - pad, vec2u(args.x_height, args.x_width));
    var sum = ZERO;
    var top = vec4f(LOWEST);
    for (var r = start.x; r < end.x; r++) {
        for (var c = start.y; c < end.y; c++) {
            let value = input(image, r, c, channel);
            sum += value;
            top = max(top, value);
        }
    }
    return select(top, sum / f32((end.x - start.x) * (end.y - start.y)), args.mean != 0u);
}

#kernel pool_winners
#use windowed
#scalars size: u32, pad_top: u32, pad_left: u32

fn output(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    let pad = vec2u(args.pad_top, args.pad_left);
    let corner = vec2u(row, column);
    let start = max(corner, pad) - corner;
    let end = min(vec2u(args.size), vec2u(args.x_height, args.x_width) + pad - corner);
    var top = vec4f(LOWEST);
    var winner = vec4f(f32(start.x * args.size + start.y));
    for (var i = start.x; i < end.x; i++) {
        for (var j = start.y; j < end.y; j++) {
            let value = input(image, row + i - pad.x, column + j - pad.y, channel);
            winner = select(winner, vec4f(f32(i * args.size + j)), value > top);
            top = max(top, value);
        }
    }
    return winner;
}

#part added
#buffers add: actx4

// The part of `add` that goes with an output, in the form that `input` has.
fn added(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    if !has_add() { return ZERO; }
    let at = ((image * args.y_height + row) * args.y_width + column) * args.channels + channel;
    if whole_quads() { return add_get4(at); }
    return vec4f(add_get(at));
}

#kernel max_pool_grad
#use windowed
#buffers winners: actx4
#use added
#scalars size: u32, pad_top: u32, pad_left: u32

fn winner(at: u32) -> vec4f {
    if whole_quads() { return winners_get4(at); }
    return vec4f(winners_get(at));
}

fn output(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    var sum = added(image, row, column, channel);
    for (var i = 0u; i < args.size; i++) {
        for (var j = 0u; j < args.size; j++) {
            // This is the window that has the pixel at (i, j). One before the first wraps round.
            let r = row + args.pad_top - i;
            let c = column + args.pad_left - j;
            if r >= args.x_height || c >= args.x_width { continue; }
            let has_won = winner(in_x(image, r, c, channel)) == vec4f(f32(i * args.size + j));
            sum += select(ZERO, input(image, r, c, channel), has_won);
        }
    }
    return sum;
}

#kernel interpolate
#use windowed, added
#scalars row_target_step: u32, row_source_step: u32, row_reach: u32
#scalars column_target_step: u32, column_source_step: u32, column_reach: u32

// Each pair here is of the row and the column.
fn output(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    let position = vec2u(row, column) * vec2u(args.row_target_step, args.column_target_step);
    let spacing = vec2u(args.row_source_step, args.column_source_step);
    let reach = vec2u(args.row_reach, args.column_reach);
    let size = vec2u(args.x_height, args.x_width);
    // Where the spacing is 0, all sources lie on the one target.
    let divisor = max(spacing, vec2u(1u));
    let start = select(vec2u(), (position - reach) / divisor + 1u, position >= reach);
    let end = select(min((position + reach - 1u) / divisor + 1u, size), size, spacing == vec2u());
    var sum = added(image, row, column, channel);
    for (var r = start.x; r < end.x; r++) {
        for (var c = start.y; c < end.y; c++) {
            let source = vec2u(r, c) * spacing;
            let weights = vec2f(reach - (max(source, position) - min(source, position))) / vec2f(reach);
            sum += weights.x * weights.y * input(image, r, c, channel);
        }
    }
    return sum;
}

#kernel axis_matmul
#buffers x: f32, matrix: f32, y: f32
#scalars count: u32, rows: u32, columns: u32, inner: u32

fn run(group: u32) {
    let at = item(group);
    if at >= args.count { return; }
    let line = at / args.inner;
    let weights = line % args.rows * args.columns;
    let inputs = line / args.rows * args.columns * args.inner + at % args.inner;
    var sum = 0.0;
    for (var j = 0u; j < args.columns; j++) { sum += matrix_get(weights + j) * x_get(inputs + j * args.inner); }
    y_set(at, sum);
}

#kernel copy_channels
#buffers x: act, y: act
#scalars count: u32, width: u32, x_channels: u32, x_start: u32, y_channels: u32, y_start: u32

fn run(group: u32) {
    if item(group) >= args.count { return; }
    let pixel = item(group) / args.width;
    let channel = item(group) % args.width;
    y_set(pixel * args.y_channels + args.y_start + channel, x_get(pixel * args.x_channels + args.x_start + channel));
}

#part walks
#buffers x: act, y: act
#scalars image_stride: u32, extent0: u32, stride0: u32, extent1: u32, stride1: u32, extent2: u32, stride2: u32
#scalars extent3: u32, stride3: u32, extent4: u32, stride4: u32, extent5: u32, stride5: u32

// The part of the output's index that the outer axes have yet to take.
var<private> rest: u32;

fn along(extent: u32, stride: u32) -> u32 {
    if extent == 1u { return 0u; }
    let index = rest % extent;
    rest /= extent;
    return index * stride;
}

// Where element `index` of the output lies in the input.
fn source(index: u32) -> u32 {
    rest = index;
    var at = along(args.extent0, args.stride0);
    at += along(args.extent1, args.stride1);
    at += along(args.extent2, args.stride2);
    at += along(args.extent3, args.stride3);
    at += along(args.extent4, args.stride4);
    at += along(args.extent5, args.stride5);
    return rest * args.image_stride + at;
}

#kernel rearrange
#use walks
#scalars count: u32

fn run(group: u32) {
    if item(group) < args.count { y_set(item(group), x_get(source(item(group)))); }
}

#kernel transpose
#use walks
#scalars rows: u32, middle: u32

const TILE = 32u;
// The extra column puts a column's elements in different banks.
var<workgroup> square: array<array<f32, TILE + 1u>, TILE>;

fn run(group: u32) {
    let columns = args.extent0;
    let across = div_ceil(columns, TILE);
    let down = div_ceil(args.rows, TILE);
    let first_column = group % across * TILE;
    let first_row = group / across % down * TILE;
    let plane = group / across / down;
    let first_line = (plane / args.middle * args.rows + first_row) * args.middle + plane % args.middle;
    let y_start = first_line * columns + first_column;
    let x_start = source(y_start);
    let lane = thread % TILE;
    for (var column = thread / TILE; column < TILE; column += THREADS / TILE) {
        if first_row + lane < args.rows && first_column + column < columns {
            square[column][lane] = x_get(x_start + column * args.stride0 + lane);
        }
    }
    workgroupBarrier();
    for (var row = thread / TILE; row < TILE; row += THREADS / TILE) {
        if first_row + row < args.rows && first_column + lane < columns {
            y_set(y_start + row * args.middle * columns + lane, square[lane][row]);
        }
    }
}
