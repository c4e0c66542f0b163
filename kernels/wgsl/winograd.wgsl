// 3×3 convolutions and their gradients by Winograd's F(4×4, 3×3), which takes a quarter of the multiplications.
//
// In the terms of Lavin and Gray (2016), a 4×4 tile of output is Aᵀ [(G g Gᵀ) ⊙ (Bᵀ d B)] A, for a 6×6 patch d and a
// kernel g. Summed over channels, each of the 36 points is a matrix product (gemm.wgsl), which is bound by arithmetic.
// The transforms around it are bound by memory, and a thread takes one channel of one tile or kernel.
//
// Transformed activations are f32 `[tiles, 36, channels]`, and transformed weights `[36, in, out]`. The interpolation
// points are 0, ±5/8, ±3/2 and ∞, as on the CPU.

#part winograd
const PLANES = 36u;
const NEAR = 0.625;
const FAR = 1.5;
const NEAR2 = NEAR * NEAR;
const FAR2 = FAR * FAR;
// The reciprocals of the Lagrange denominators.
const AT_ZERO = 1.0 / (NEAR2 * FAR2);
const AT_NEAR = 1.0 / (2.0 * NEAR2 * (NEAR2 - FAR2));
const AT_FAR = 1.0 / (2.0 * FAR2 * (FAR2 - NEAR2));

// Up to six values along one axis. The unused ones cost nothing.
alias Line = array<f32, 6>;

// The values at the six points, from the even and the odd parts at the near and at the far pair.
fn at_points(at_zero: f32, even: vec2f, odd: vec2f, at_infinity: f32) -> Line {
    let spread = odd * vec2f(NEAR, FAR);
    return Line(at_zero, even.x + spread.x, even.x - spread.x, even.y + spread.y, even.y - spread.y, at_infinity);
}

// Applies the kernel's `transform` along both axes, between its `load` and its `store`.
fn transform_square(from_side: u32, to_side: u32) {
    var columns: array<Line, 6>;
    for (var i = 0u; i < from_side; i++) {
        var line: Line;
        for (var j = 0u; j < from_side; j++) { line[j] = load(i, j); }
        line = transform(line);
        for (var j = 0u; j < to_side; j++) { columns[j][i] = line[j]; }
    }
    for (var j = 0u; j < to_side; j++) {
        var line = transform(columns[j]);
        for (var i = 0u; i < to_side; i++) { store(i, j, line[i]); }
    }
}

#part winograd_tile
#scalars tile_count: u32, tiles_down: u32, tiles_across: u32, height: u32, width: u32, channels: u32
#use winograd

var<private> tile: u32;
var<private> channel: u32;
var<private> image: u32;
// The row and column of the tile's first output.
var<private> corner: vec2u;

// Returns whether this thread has a tile.
fn find_tile(group: u32) -> bool {
    tile = item(group) / args.channels;
    channel = item(group) % args.channels;
    image = tile / args.tiles_across / args.tiles_down;
    corner = 4u * vec2u(tile / args.tiles_across % args.tiles_down, tile % args.tiles_across);
    return tile < args.tile_count;
}

fn in_planes(i: u32, j: u32) -> u32 {
    return (tile * PLANES + 6u * i + j) * args.channels + channel;
}

fn is_inside(pixel: vec2u) -> bool {
    return all(pixel < vec2u(args.height, args.width));
}

fn in_image(pixel: vec2u) -> u32 {
    return ((image * args.height + pixel.x) * args.width + pixel.y) * args.channels + channel;
}

// Bᵀ d B. Under GRADIENT, x is the output's gradient and this is A dy Aᵀ.
#kernel winograd_input
#buffers x: act, planes: f32
#use winograd_tile
#scalars pad_top: u32, pad_left: u32

override GRADIENT: bool = false;

fn load(i: u32, j: u32) -> f32 {
    let pixel = corner + vec2u(i - args.pad_top, j - args.pad_left);
    if !is_inside(pixel) { return 0.0; }
    return x_get(in_image(pixel));
}

fn transform(d: Line) -> Line {
    let squares = vec2f(NEAR2, FAR2);
    if GRADIENT { return at_points(d[0], d[0] + squares * d[2], d[1] + squares * d[3], d[3]); }
    let at_zero = d[4] - (NEAR2 + FAR2) * d[2] + NEAR2 * FAR2 * d[0];
    let at_infinity = d[5] - (NEAR2 + FAR2) * d[3] + NEAR2 * FAR2 * d[1];
    return at_points(at_zero, d[4] - squares.yx * d[2], d[3] - squares.yx * d[1], at_infinity);
}

fn store(i: u32, j: u32, value: f32) {
    planes_set(in_planes(i, j), value);
}

fn run(group: u32) {
    if find_tile(group) { transform_square(select(6u, 4u, GRADIENT), 6u); }
}

// Aᵀ m A, with the convolution's epilogue.
#kernel winograd_output
#buffers planes: f32, y: act, bias: f32, image_bias: act, residual: act
#use winograd_tile, epilogue

var<private> biases: f32;

fn load(i: u32, j: u32) -> f32 {
    return planes_get(in_planes(i, j));
}

fn transform(m: Line) -> Line {
    let even = vec2f(m[1] + m[2], m[3] + m[4]);
    let odd = vec2f(m[1] - m[2], m[3] - m[4]) * vec2f(NEAR, FAR);
    let squares = vec2f(NEAR2, FAR2);
    return Line(m[0] + even.x + even.y, odd.x + odd.y, dot(even, squares), m[5] + dot(odd, squares), 0.0, 0.0);
}

fn store(i: u32, j: u32, sum: f32) {
    let pixel = corner + vec2u(i, j);
    if !is_inside(pixel) { return; }
    var residual = 0.0;
    if has_residual() { residual = residual_get(in_image(pixel)); }
    y_set(in_image(pixel), finished(vec4f(sum), vec4f(biases), vec4f(residual)).x);
}

fn run(group: u32) {
    if !find_tile(group) { return; }
    if has_bias() { biases += bias_get(channel); }
    if has_image_bias() { biases += image_bias_get(image * args.image_bias_stride + channel); }
    transform_square(6u, 4u);
}

// G g Gᵀ, for each of `count` pairs of channels. The input's gradient takes the kernel `flipped`.
#kernel winograd_weights
#buffers weight: f32, planes: f32
#scalars count: u32, flipped: u32
#use winograd

var<private> pair: u32;

fn load(i: u32, j: u32) -> f32 {
    let tap = 3u * i + j;
    return weight_get(select(tap, 8u - tap, args.flipped != 0u) * args.count + pair);
}

fn transform(g: Line) -> Line {
    let scales = vec2f(AT_NEAR, AT_FAR);
    return at_points(AT_ZERO * g[0], scales * (g[0] + vec2f(NEAR2, FAR2) * g[2]), scales * g[1], g[2]);
}

fn store(i: u32, j: u32, value: f32) {
    planes_set((6u * i + j) * args.count + pair, value);
}

fn run(group: u32) {
    pair = item(group);
    if pair < args.count { transform_square(3u, 6u); }
}

// Gᵀ u G, where u is the sum of the splits of `partials`, which is `[splits, 36, count]`.
#kernel winograd_weight_finish
#buffers partials: f32, dweight: f32
#scalars count: u32, splits: u32, scale: f32, accumulate: u32
#use winograd

var<private> pair: u32;
var<private> sums: array<f32, PLANES>;

fn load(i: u32, j: u32) -> f32 {
    return sums[6u * i + j];
}

fn transform(u: Line) -> Line {
    let scales = vec2f(AT_NEAR, AT_FAR);
    let even = scales * vec2f(u[1] + u[2], u[3] + u[4]);
    let odd = scales * vec2f(u[1] - u[2], u[3] - u[4]);
    let last = u[5] + dot(even, vec2f(NEAR2, FAR2));
    return Line(AT_ZERO * u[0] + even.x + even.y, dot(odd, vec2f(NEAR, FAR)), last, 0.0, 0.0, 0.0);
}

fn store(i: u32, j: u32, sum: f32) {
    let at = (3u * i + j) * args.count + pair;
    var value = args.scale * sum;
    if args.accumulate != 0u { value += dweight_get(at); }
    dweight_set(at, value);
}

fn run(group: u32) {
    pair = item(group);
    if pair >= args.count { return; }
    for (var split = 0u; split < args.splits; split++) {
        for (var i = 0u; i < 6u; i++) {
            for (var j = 0u; j < 6u; j++) {
                sums[6u * i + j] += partials_get((split * PLANES + 6u * i + j) * args.count + pair);
            }
        }
    }
    transform_square(6u, 3u);
}

#part plane_product
#scalars rows: u32, columns: u32, depth: u32, split_depth: u32
#use gemm

const PLANES = 36u;

var<private> plane: u32;

fn depth_radices() -> vec2u {
    return vec2u(1u);
}

fn left_cursor(line: u32) -> vec4u {
    return vec4u(line);
}

// For each plane, rows are tiles, columns are the channels of y, and the depth is those of x. TRANSPOSED gives the
// input's gradient, for which the weights' rows are the columns here.
#kernel winograd_product
#buffers x: f32x4, weight: f32x4, y: f32x4
#use plane_product

override TRANSPOSED: bool = false;
override LEFT_ALONG_DEPTH: bool = true;
override RIGHT_ALONG_DEPTH: bool = TRANSPOSED;

fn left(cursor: vec4u, depth: Depth) -> vec4f {
    if cursor.x >= args.rows { return ZERO; }
    return x_get4((cursor.x * PLANES + plane) * args.depth + depth.k);
}

fn right(line: u32, depth: Depth) -> vec4f {
    if line >= args.columns { return ZERO; }
    if TRANSPOSED { return weight_get4((plane * args.columns + line) * args.depth + depth.k); }
    return weight_get4((plane * args.depth + depth.k) * args.columns + line);
}

fn emit(row: u32, column: u32, sum: vec4f) {
    if row < args.rows && column < args.columns { y_set4((row * PLANES + plane) * args.columns + column, sum); }
}

fn run(group: u32) {
    let column_tiles = div_ceil(args.columns, TILE_COLUMNS);
    plane = group / column_tiles % PLANES;
    multiply(group / column_tiles / PLANES, group % column_tiles, 0u, args.depth);
}

// For each split and plane, rows are input channels, columns are output channels, and the depth is tiles.
#kernel winograd_weight_product
#buffers x: f32x4, dy: f32x4, partials: f32x4
#use plane_product

override LEFT_ALONG_DEPTH: bool = false;
override RIGHT_ALONG_DEPTH: bool = false;

var<private> split: u32;

fn left(cursor: vec4u, depth: Depth) -> vec4f {
    if cursor.x >= args.rows { return ZERO; }
    return x_get4((depth.k * PLANES + plane) * args.rows + cursor.x);
}

fn right(line: u32, depth: Depth) -> vec4f {
    if line >= args.columns { return ZERO; }
    return dy_get4((depth.k * PLANES + plane) * args.columns + line);
}

fn emit(row: u32, column: u32, sum: vec4f) {
    if row >= args.rows || column >= args.columns { return; }
    partials_set4(((split * PLANES + plane) * args.rows + row) * args.columns + column, sum);
}

fn run(group: u32) {
    let column_tiles = div_ceil(args.columns, TILE_COLUMNS);
    let row_tiles = div_ceil(args.rows, TILE_ROWS);
    let product = group / column_tiles / row_tiles;
    plane = product % PLANES;
    split = product / PLANES;
    let start = split * args.split_depth;
    multiply(group / column_tiles % row_tiles, group % column_tiles, start, min(start + args.split_depth, args.depth));
}
