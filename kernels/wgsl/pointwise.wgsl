// Element-by-element kernels, bound by memory. Each thread moves one vec4 of every operand.
// `combine` and `blend` work on images of any size, so they move scalars.

#part convert
#scalars count: u32

fn run(group: u32) {
    let at = 4u * item(group);
    if at < args.count { y_set_some(at, x_get4(at), args.count - at); }
}

#kernel narrow
#buffers x: f32x4, y: actx4
#use convert

#kernel widen
#buffers x: actx4, y: f32x4
#use convert

#kernel copy
#buffers x: u32x4, y: u32x4
#scalars count: u32, value: f32

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    var bits = vec4u(bitcast<u32>(args.value));
    if has_x() { bits = x_get4(at); }
    y_set_some(at, bits, args.count - at);
}

// Copies small operands into scratch, where they can share a binding. The counts may be 0.
#kernel gather
#buffers x0: u32x4, x1: u32x4, x2: u32x4, x3: u32x4, y: u32x4
#scalars count0: u32, count1: u32, count2: u32, count3: u32

fn run(group: u32) {
    let at = 4u * item(group);
    let start1 = round_to_quad(args.count0);
    let start2 = start1 + round_to_quad(args.count1);
    let start3 = start2 + round_to_quad(args.count2);
    if at < args.count0 { y_set4(at, x0_get4(at)); }
    if at < args.count1 { y_set4(start1 + at, x1_get4(at)); }
    if at < args.count2 { y_set4(start2 + at, x2_get4(at)); }
    if at < args.count3 { y_set4(start3 + at, x3_get4(at)); }
}

#kernel add
#buffers a: actx4, b: actx4, y: actx4
#scalars count: u32, scale: f32, shift: f32

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    var sum = ZERO;
    if has_a() { sum += a_get4(at); }
    if has_b() { sum += b_get4(at); }
    y_set_some(at, args.scale * sum + args.shift, args.count - at);
}

#kernel activate
#buffers x: actx4, dy: actx4, add: actx4, y: actx4
#scalars count: u32, activation: u32
#use activation

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    var value = x_get4(at);
    if has_dy() { value = activation_slope(value) * dy_get4(at); } else { value = activation_value(value); }
    if has_add() { value += add_get4(at); }
    y_set_some(at, value, args.count - at);
}

#kernel product
#buffers a: actx4, b: actx4, add: actx4, y: actx4
#scalars count: u32

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    var value = a_get4(at) * b_get4(at);
    if has_add() { value += add_get4(at); }
    y_set_some(at, value, args.count - at);
}

#kernel bend
#buffers x: actx4, dy: actx4, add: actx4, y: actx4
#scalars count: u32, curve: u32
#use sigmoid

const GELU = 0u;
const SIGMOID = 1u;

struct Point {
    value: vec4f,
    slope: vec4f,
}

// `Curve` in src/runtime/op/pointwise.rs explains the normal distribution's tail.
fn curve_at(x: vec4f) -> Point {
    if args.curve == GELU {
        let bell = exp(-0.5 * x * x);
        let t = 1.0 / (1.0 + 0.2316419 * abs(x));
        let tail = bell * t * (0.1274148 + t * (-0.14224837 + t * (0.7107069 + t * (-0.726576 + t * 0.5307027))));
        let distribution = select(tail, 1.0 - tail, x > ZERO);
        return Point(x * distribution, distribution + 0.3989423 * x * bell);
    }
    if args.curve == SIGMOID {
        let y = sigmoid(x);
        return Point(y, y * (1.0 - y));
    }
    let y = 2.0 * sigmoid(2.0 * x) - 1.0;
    return Point(y, 1.0 - y * y);
}

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    let point = curve_at(x_get4(at));
    var value = point.value;
    if has_dy() { value = point.slope * dy_get4(at); }
    if has_add() { value += add_get4(at); }
    y_set_some(at, value, args.count - at);
}

#kernel combine
#buffers term0: f32, term1: f32, term2: f32, term3: f32, coefficients: f32, key: u32x4, y: f32
#scalars images: u32, size: u32, terms: u32, coefficient_stride: u32, purpose: u32, with_constant: u32
#use noise

fn run(group: u32) {
    let quads = div_ceil(args.size, 4u);
    let image = item(group) / quads;
    let quad = item(group) % quads;
    if image >= args.images { return; }
    let at = image * args.size + 4u * quad;
    let count = args.size - 4u * quad;
    let row = image * args.coefficient_stride;
    var sum = ZERO;
    if has_term0() { sum += coefficients_get(row) * term0_some(at, count); }
    if has_term1() { sum += coefficients_get(row + 1u) * term1_some(at, count); }
    if has_term2() { sum += coefficients_get(row + 2u) * term2_some(at, count); }
    if has_term3() { sum += coefficients_get(row + 3u) * term3_some(at, count); }
    if has_key() { sum += coefficients_get(row + args.terms) * random_normals(image, quad); }
    if args.with_constant != 0u { sum += coefficients_get(row + args.terms + u32(has_key())); }
    y_set_some(at, sum, count);
}

#kernel blend
#buffers mask: f32, a: f32, b: f32, y: f32
#scalars count: u32, mask_count: u32

fn run(group: u32) {
    let at = item(group);
    if at >= args.count { return; }
    let share = mask_get(at % args.mask_count);
    var value = share * a_get(at);
    if has_b() { value += (1.0 - share) * b_get(at); }
    y_set(at, value);
}

#kernel map
#buffers x: u32x4, coefficients: f32, y: u32x4
#scalars count: u32, is_exp: u32

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    let bits = x_get4(at);
    let x = bitcast<vec4f>(bits);
    let first = vec4f(coefficients_get(0u));
    let second = vec4f(coefficients_get(1u));
    let value = select(min(max(x, first), second), exp(first * x + second), args.is_exp != 0u);
    // Fast-math compilers may drop a NaN, so it is found and passed on as bits.
    let is_nan = (bits & vec4u(0x7FFFFFFFu)) > vec4u(0x7F800000u);
    y_set_some(at, select(bitcast<vec4u>(value), bits, is_nan), args.count - at);
}
