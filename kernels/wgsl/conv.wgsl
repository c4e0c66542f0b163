// Convolutions as implicit matrix products (gemm.wgsl) on NHWC tensors, with weights `[kh, kw, in, out]`.
//
// Each tap's channels are padded to a multiple of 4, so a quad never straddles taps. RAGGED kernels, for
// channel counts that need that padding, fetch scalars. When `partials` is present a launch writes plain sums
// there, in rows padded to quads, and a `finish` kernel adds the splits of the depth and applies the epilogue.

#part outside
// A row of the image that no tap reaches from, for lines past the end of a product.
const NOWHERE = 0x80000000u;

#part epilogue
#scalars scale: f32, residual_scale: f32, image_bias_stride: u32, relu: u32

// `sum` and `biases` are scaled alike.
fn finished(sum: vec4f, biases: vec4f, residual: vec4f) -> vec4f {
    let value = args.scale * (sum + biases) + args.residual_scale * residual;
    return select(value, max(value, ZERO), args.relu != 0u);
}

// Rows are output pixels, columns are output channels, and the depth is taps by input channels.
//
// TRANSPOSED gives the input's gradient: x is then dy, and y is dx. At stride 2 the pixels of each parity
// meet only their own taps, so each of the four parities is a product of its own and none multiplies zeros.
#kernel conv
#use conv_operands, gemm

#part conv_operands
#buffers x: actx4, weight: f32x4, y: actx4, bias: f32x4, image_bias: actx4, residual: actx4, partials: f32x4
#scalars images: u32, x_height: u32, x_width: u32, x_channels: u32, y_height: u32, y_width: u32, y_channels: u32
#scalars kernel_height: u32, kernel_width: u32, stride: u32, dilation: u32, pad_top: u32, pad_left: u32
#scalars splits: u32, split_depth: u32
#use epilogue, outside

override TRANSPOSED: bool = false;
override RAGGED: bool = false;
override LEFT_ALONG_DEPTH: bool = true;
override RIGHT_ALONG_DEPTH: bool = TRANSPOSED;

var<private> split: u32;
// These are pairs of row and column.
var<private> parity: vec2u;
var<private> first_tap: vec2u;
var<private> taps: vec2u;

fn period() -> u32 {
    return select(1u, args.stride, TRANSPOSED);
}

fn pad() -> vec2u {
    return vec2u(args.pad_top, args.pad_left);
}

// The image, then the row and column among the pixels of this parity.
fn pixel_of(line: u32) -> vec3u {
    let height = div_ceil(args.y_height, period());
    let width = div_ceil(args.y_width, period());
    return vec3u(line / width / height, line / width % height, line % width);
}

// A depth's digits are the tap's row and column among those of this parity, then the channel.
fn depth_radices() -> vec2u {
    return vec2u(max(taps.y, 1u), round_to_quad(args.x_channels));
}

// The row and column of x that the first tap meets, and their offset. Positions before the image wrap round, and so
// fail the same test as those after it.
fn left_cursor(line: u32) -> vec4u {
    let pixel = pixel_of(line);
    let origin = select(pixel.yz * args.stride - pad(), pixel.yz + (parity + pad()) / args.stride, TRANSPOSED);
    let at = ((pixel.x * args.x_height + origin.x) * args.x_width + origin.y) * args.x_channels;
    return vec4u(select(NOWHERE, origin.x, pixel.x < args.images), origin.y, at, 0u);
}

fn left(cursor: vec4u, depth: Depth) -> vec4f {
    let reach = depth.digits.xy * select(args.dilation, 0u - args.dilation, TRANSPOSED);
    let channel = depth.digits.z;
    let at = cursor.z + ((reach.x * args.x_width + reach.y) * args.x_channels + channel);
    if any(cursor.xy + reach >= vec2u(args.x_height, args.x_width)) { return ZERO; }
    if RAGGED { return x_some(at, args.x_channels - channel); }
    return x_get4(at);
}

fn right(line: u32, depth: Depth) -> vec4f {
    let channel = depth.digits.z;
    let place = first_tap + depth.digits.xy * period();
    let matrix = (place.x * args.kernel_width + place.y) * (args.x_channels * args.y_channels);
    if line >= args.y_channels { return ZERO; }
    if TRANSPOSED {
        let at = matrix + channel + line * args.x_channels;
        if RAGGED { return weight_some(at, args.x_channels - channel); }
        return weight_get4(at);
    }
    if !RAGGED { return weight_get4(depth.k * args.y_channels + line); }
    if channel >= args.x_channels { return ZERO; }
    return weight_some(matrix + channel * args.y_channels + line, args.y_channels - line);
}

fn emit(line: u32, channel: u32, sum: vec4f) {
    let pixel = pixel_of(line);
    let place = pixel.yz * period() + parity;
    if pixel.x >= args.images || place.x >= args.y_height || place.y >= args.y_width || channel >= args.y_channels {
        return;
    }
    let index = (pixel.x * args.y_height + place.x) * args.y_width + place.y;
    if has_partials() {
        partials_set4((index * args.splits + split) * round_to_quad(args.y_channels) + channel, sum);
        return;
    }
    let at = index * args.y_channels + channel;
    var biases = ZERO;
    var residual = ZERO;
    if has_bias() { biases += bias_get4(channel); }
    if has_image_bias() { biases += image_bias_get4(pixel.x * args.image_bias_stride + channel); }
    if has_residual() { residual = residual_get4(at); }
    y_set4(at, finished(sum, biases, residual));
}

fn run(group: u32) {
    let column_tiles = div_ceil(args.y_channels, TILE_COLUMNS);
    split = group / column_tiles % args.splits;
    let rest = group / column_tiles / args.splits;
    parity = vec2u(rest / period(), rest) % period();
    first_tap = (parity + pad()) % period();
    taps = (vec2u(args.kernel_height, args.kernel_width) + period() - 1u - first_tap) / period();
    let depth = taps.x * taps.y * round_to_quad(args.x_channels);
    let start = split * args.split_depth;
    multiply(rest / (period() * period()), group % column_tiles, start, min(start + args.split_depth, depth));
}

// A thread takes one element. `partials` is `[pixels, splits, channels rounded up to 4]`.
#kernel conv_finish
#buffers partials: f32, y: act, bias: f32, image_bias: act, residual: act
#scalars count: u32, pixels: u32, channels: u32, splits: u32
#use epilogue

fn run(group: u32) {
    let at = item(group);
    if at >= args.count { return; }
    let pixel = at / args.channels;
    let channel = at % args.channels;
    var sum = 0.0;
    for (var split = 0u; split < args.splits; split++) {
        sum += partials_get((pixel * args.splits + split) * round_to_quad(args.channels) + channel);
    }
    var biases = 0.0;
    var residual = 0.0;
    if has_bias() { biases += bias_get(channel); }
    if has_image_bias() { biases += image_bias_get(pixel / args.pixels * args.image_bias_stride + channel); }
    if has_residual() { residual = residual_get(at); }
    y_set(at, finished(vec4f(sum), vec4f(biases), vec4f(residual)).x);
}

// Rows are taps by input channels, columns are output channels, and the depth is output pixels.
#kernel conv_weight_grad
#use weight_grad_operands, gemm

#part weight_grad_operands
#buffers x: actx4, dy: actx4, dweight: f32x4, partials: f32x4
#scalars images: u32, x_height: u32, x_width: u32, x_channels: u32, y_height: u32, y_width: u32, y_channels: u32
#scalars kernel_height: u32, kernel_width: u32, stride: u32, dilation: u32, pad_top: u32, pad_left: u32
#scalars split_depth: u32, scale: f32, accumulate: u32
#use outside

override RAGGED: bool = false;
override LEFT_ALONG_DEPTH: bool = false;
override RIGHT_ALONG_DEPTH: bool = false;

var<private> split: u32;

fn tap_count() -> u32 {
    return args.kernel_height * args.kernel_width;
}

// A depth's digits are the image, the row and the column of an output pixel.
fn depth_radices() -> vec2u {
    return vec2u(args.y_height, args.y_width);
}

// The tap's distance from a pixel in rows, in columns and in elements, and then the channel.
fn left_cursor(line: u32) -> vec4u {
    let channel = line % round_to_quad(args.x_channels);
    let tap = line / round_to_quad(args.x_channels);
    let place = vec2u(tap / args.kernel_width, tap % args.kernel_width);
    let shift = place * args.dilation - vec2u(args.pad_top, args.pad_left);
    let at = (shift.x * args.x_width + shift.y) * args.x_channels + channel;
    return vec4u(select(NOWHERE, shift.x, tap < tap_count()), shift.y, at, channel);
}

fn left(cursor: vec4u, depth: Depth) -> vec4f {
    let pixel = depth.digits.yz * args.stride;
    let at = cursor.z + ((depth.digits.x * args.x_height + pixel.x) * args.x_width + pixel.y) * args.x_channels;
    if any(pixel + cursor.xy >= vec2u(args.x_height, args.x_width)) { return ZERO; }
    if RAGGED { return x_some(at, args.x_channels - cursor.w); }
    return x_get4(at);
}

fn right(channel: u32, depth: Depth) -> vec4f {
    let at = depth.k * args.y_channels + channel;
    if channel >= args.y_channels { return ZERO; }
    if RAGGED { return dy_some(at, args.y_channels - channel); }
    return dy_get4(at);
}

fn emit(line: u32, column: u32, sum: vec4f) {
    let tap = line / round_to_quad(args.x_channels);
    let channel = line % round_to_quad(args.x_channels);
    if tap >= tap_count() || channel >= args.x_channels || column >= args.y_channels { return; }
    let row = (split * tap_count() + tap) * args.x_channels + channel;
    let at = row * round_to_quad(args.y_channels) + column;
    if has_partials() {
        partials_set4(at, sum);
        return;
    }
    var value = args.scale * sum;
    if args.accumulate != 0u { value += dweight_get4(at); }
    dweight_set4(at, value);
}

fn run(group: u32) {
    let column_tiles = div_ceil(args.y_channels, TILE_COLUMNS);
    let row_tiles = div_ceil(tap_count() * round_to_quad(args.x_channels), TILE_ROWS);
    split = group / column_tiles / row_tiles;
    let start = split * args.split_depth;
    let end = min(start + args.split_depth, args.images * args.y_height * args.y_width);
    multiply(group / column_tiles % row_tiles, group % column_tiles, start, end);
}

// A thread takes one element. `partials` is `[splits, rows, columns rounded up to 4]`.
#kernel conv_weight_finish
#buffers partials: f32, dweight: f32
#scalars rows: u32, columns: u32, splits: u32, scale: f32, accumulate: u32

fn run(group: u32) {
    let at = item(group);
    let row = at / args.columns;
    if row >= args.rows { return; }
    var sum = 0.0;
    for (var split = 0u; split < args.splits; split++) {
        sum += partials_get((split * args.rows + row) * round_to_quad(args.columns) + at % args.columns);
    }
    sum *= args.scale;
    if args.accumulate != 0u { sum += dweight_get(at); }
    dweight_set(at, sum);
}

#kernel bias_partials
#buffers dy: actx4, partials: f32x4
#scalars pixels: u32, channels: u32, slab: u32, chunks: u32, chunk_pixels: u32
#use columns

fn run(group: u32) {
    let slabs = div_ceil(args.channels, 4u * args.slab);
    let image = group / slabs / args.chunks;
    let start = group / slabs % args.chunks * args.chunk_pixels;
    let channel = 4u * (group % slabs * args.slab + thread % args.slab);
    let rows = THREADS / args.slab;
    let busy = thread < rows * args.slab && channel < args.channels;
    let end = select(0u, min(start + args.chunk_pixels, args.pixels), busy);
    var sum = ZERO;
    for (var pixel = start + thread / args.slab; pixel < end; pixel += rows) {
        let at = (image * args.pixels + pixel) * args.channels + channel;
        if args.channels % 4u == 0u { sum += dy_get4(at); } else { sum += dy_some(at, args.channels - channel); }
    }
    sum = column_sum(sum, args.slab);
    if busy && thread < args.slab { partials_set4(group / slabs * round_to_quad(args.channels) + channel, sum); }
}

#kernel bias_finish
#buffers partials: f32x4, dbias: f32, dimage_bias: act
#scalars images: u32, chunks: u32, channels: u32, scale: f32, accumulate: u32
#use block

fn run(quad: u32) {
    let channel = 4u * quad;
    let count = args.channels - channel;
    var total = ZERO;
    for (var image = thread; image < args.images; image += THREADS) {
        var sum = ZERO;
        for (var chunk = 0u; chunk < args.chunks; chunk++) {
            sum += partials_get4((image * args.chunks + chunk) * round_to_quad(args.channels) + channel);
        }
        if has_dimage_bias() { dimage_bias_set_some(image * args.channels + channel, args.scale * sum, count); }
        total += sum;
    }
    total = args.scale * block_sum(total);
    if thread != 0u { return; }
    if args.accumulate != 0u { total += dbias_some(channel, count); }
    dbias_set_some(channel, total, count);
}
