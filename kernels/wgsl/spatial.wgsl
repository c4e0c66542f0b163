// Resampling, pooling and maps along one axis, on NHWC tensors. Bound by memory: neighbouring threads take
// neighbouring channels, and the cache serves the windows' overlap.

#part windowed
#buffers x: actx4, y: actx4
#scalars count: u32, channels: u32, x_height: u32, x_width: u32, y_height: u32, y_width: u32

fn whole_quads() -> bool {
    return args.channels % 4u == 0u;
}

// Four channels of a pixel, or the one channel in every lane when quads straddle pixels.
fn input(image: u32, row: u32, column: u32, channel: u32) -> vec4f {
    let at = ((image * args.x_height + row) * args.x_width + column) * args.channels + channel;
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
    let top = row * args.down - args.pad;
    let left = column * args.down - args.pad;
    for (var i = top & up_bits(); i < args.taps; i += args.up) {
        let r = (top + i) >> up_bits();
        for (var j = left & up_bits(); j < args.taps; j += args.up) {
            let c = (left + j) >> up_bits();
            if r < args.x_height && c < args.x_width { sum += tap(i) * tap(j) * input(image, r, c, channel); }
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
