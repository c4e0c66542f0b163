// Losses with their gradients, and the optimiser. All are bound by memory, and read each operand once.

#kernel squared_loss
#use image_sum
#buffers prediction: f32, wanted: f32, coefficients: f32, gradient: f32
#scalars inverse_delta: f32

fn term(image: u32, at: u32) -> f32 {
    let residual = coefficients_get(3u * image) * prediction_get(at) - wanted_get(at);
    var slope = residual;
    var value = residual * residual;
    if args.inverse_delta > 0.0 {
        let ratio = residual * args.inverse_delta;
        let stretch = sqrt(1.0 + ratio * ratio);
        slope /= stretch;
        value *= 2.0 / (1.0 + stretch);
    }
    gradient_set(at, coefficients_get(3u * image + 2u) * slope);
    return value;
}

fn run(group: u32) {
    let sum = chunk_sum(group);
    if thread == 0u { sums_set(group, coefficients_get(3u * (group / args.chunks) + 1u) * sum); }
}

#kernel cross_entropy
#buffers logits: f32, coefficients: f32, losses: f32, gradient: f32
#scalars classes: u32
#use block

fn run(image: u32) {
    let row = image * args.classes;
    let k = coefficients_some(3u * image, 3u);
    let label = min(u32(max(k.x, 0.0)), args.classes - 1u);
    var top = LOWEST;
    for (var i = thread; i < args.classes; i += THREADS) { top = max(top, logits_get(row + i)); }
    top = block_max(vec4f(top)).x;
    var sum = 0.0;
    for (var i = thread; i < args.classes; i += THREADS) { sum += exp(logits_get(row + i) - top); }
    sum = block_sum(vec4f(sum)).x;
    for (var i = thread; i < args.classes; i += THREADS) {
        gradient_set(row + i, k.z * (exp(logits_get(row + i) - top) / sum - f32(i == label)));
    }
    if thread == 0u { losses_set(image, k.y * (log(sum) - (logits_get(row + label) - top))); }
}

#kernel clip_gradient
#buffers squares: u32, losses: u32, settings: f32x4, status: f32, history: u32
#scalars square_count: u32, loss_count: u32, rows: u32
#use block

// Under fast-math a compiler takes every float for finite, and sees through a cast to its bits. So values are loaded
// as integers, and only finite ones ever become floats.
const INFINITE = 0x7F800000u;
const NOT_A_NUMBER = 0x7FC00000u;
const SIGN = 0x80000000u;
// A sum at this scale cannot overflow, so it tells whether the true one would.
const SHRINK = 0x1p-32f;
const SHRUNK_LIMIT = 0x1.fffffp95f;

// A value's part in a tally: itself and itself shrunk if it is finite, and counts of infinities and of NaNs.
fn tally(bits: u32) -> vec4f {
    let magnitude = bits & ~SIGN;
    let value = bitcast<f32>(select(0u, bits, magnitude < INFINITE));
    return vec4f(value, SHRINK * value, f32(magnitude == INFINITE), f32(magnitude > INFINITE));
}

fn is_finite(total: vec4f) -> bool {
    return abs(total.y) < SHRUNK_LIMIT && total.z + total.w == 0.0;
}

// The bits of `value`, which was computed from a tally's sum, or of what that sum truly is.
fn logged(total: vec4f, value: f32) -> u32 {
    if is_finite(total) { return bitcast<u32>(value); }
    return select(INFINITE, NOT_A_NUMBER, total.w > 0.0);
}

fn run(group: u32) {
    var squares = ZERO;
    var losses = ZERO;
    for (var i = thread; i < args.square_count; i += THREADS) { squares += tally(squares_get(i)); }
    for (var i = thread; i < args.loss_count; i += THREADS) { losses += tally(losses_get(i)); }
    squares = block_sum(squares);
    losses = block_sum(losses);
    if thread != 0u { return; }
    let settings = settings_get4(0u);
    let max_norm = settings.x;
    let unscale = settings.y;
    let norm = unscale * sqrt(select(0.0, squares.x, is_finite(squares)));
    let row = min(u32(max(settings.z, 0.0)), args.rows - 1u);
    history_set(2u * row, logged(losses, losses.x));
    history_set(2u * row + 1u, logged(squares, norm));
    let halted = status_get(1u) != 0.0 || !is_finite(losses) || !is_finite(squares);
    var factor = unscale;
    if norm + 1e-6 > max_norm { factor *= max_norm / (norm + 1e-6); }
    status_set(0u, select(factor, 0.0, halted));
    status_set(1u, f32(halted));
}

#kernel adam
#buffers weight: f32x4, gradient: f32x4, first: f32x4, second: f32x4, average: f32x4, settings: f32x4, status: f32
#scalars count: u32, first_rate: f32, second_rate: f32, eps: f32, weight_decay: f32

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count || status_get(1u) != 0.0 { return; }
    let settings = settings_get4(0u);
    var weight = weight_get4(at);
    var first = first_get4(at);
    var second = second_get4(at);
    var average = average_get4(at);
    let g = status_get(0u) * gradient_get4(at) + args.weight_decay * weight;
    first += args.first_rate * (g - first);
    second += args.second_rate * (g * g - second);
    weight -= settings.w * weight + settings.x * first / (sqrt(second) * settings.y + args.eps);
    average += settings.z * (weight - average);
    let left = args.count - at;
    weight_set_some(at, weight, left);
    first_set_some(at, first, left);
    second_set_some(at, second, left);
    average_set_some(at, average, left);
}
