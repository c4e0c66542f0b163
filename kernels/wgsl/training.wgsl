// Losses with their gradients, and the optimiser. All are bound by memory, and read each operand once.

#kernel squared_loss
#use image_sum
#buffers prediction: f32, wanted: f32, coefficients: f32, gradient: f32

fn term(image: u32, at: u32) -> f32 {
    let residual = coefficients_get(3u * image) * prediction_get(at) - wanted_get(at);
    gradient_set(at, coefficients_get(3u * image + 2u) * residual);
    return residual * residual;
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
#buffers squares: f32, losses: f32, settings: f32x4, status: f32, history: f32
#scalars square_count: u32, loss_count: u32, rows: u32
#use block

// Tested on the bits, since fast-math may drop a comparison with NaN or infinity.
fn is_finite(value: f32) -> bool {
    return (bitcast<u32>(value) & 0x7F800000u) != 0x7F800000u;
}

fn run(group: u32) {
    var sums = ZERO;
    for (var i = thread; i < args.square_count; i += THREADS) { sums.x += squares_get(i); }
    for (var i = thread; i < args.loss_count; i += THREADS) { sums.y += losses_get(i); }
    let totals = block_sum(sums);
    if thread != 0u { return; }
    let settings = settings_get4(0u);
    let max_norm = settings.x;
    let unscale = settings.y;
    let loss = totals.y;
    let norm = select(totals.x, unscale * sqrt(totals.x), is_finite(totals.x));
    let row = min(u32(max(settings.z, 0.0)), args.rows - 1u);
    history_set(2u * row, loss);
    history_set(2u * row + 1u, norm);
    let halted = status_get(1u) != 0.0 || !is_finite(loss) || !is_finite(norm);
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
    weight -= settings.x * first / (sqrt(second) * settings.y + args.eps);
    average += settings.z * (weight - average);
    let left = args.count - at;
    weight_set_some(at, weight, left);
    first_set_some(at, first, left);
    second_set_some(at, second, left);
    average_set_some(at, average, left);
}
