// Sums over whole images, bound by memory. A workgroup sums a chunk and a second launch sums the chunks, so
// the order is fixed and no thread loops for long.

#part image_sum
#buffers sums: f32
#scalars size: u32, chunks: u32, chunk_size: u32
#use block

// The sum of the kernel's `term` over this workgroup's chunk.
fn chunk_sum(group: u32) -> f32 {
    let image = group / args.chunks;
    let start = group % args.chunks * args.chunk_size;
    let end = min(start + args.chunk_size, args.size);
    var sum = 0.0;
    for (var i = start + thread; i < end; i += THREADS) { sum += term(image, image * args.size + i); }
    return block_sum(vec4f(sum)).x;
}

#kernel dot
#use image_sum
#buffers a: f32, b: f32

fn term(image: u32, at: u32) -> f32 {
    let a = a_get(at);
    if has_b() { return a * b_get(at); }
    return a * a;
}

fn run(group: u32) {
    let sum = chunk_sum(group);
    if thread == 0u { sums_set(group, sum); }
}

#kernel error_norm
#use image_sum
#buffers error: f32, before: f32, after: f32
#scalars atol: f32, rtol: f32

fn term(image: u32, at: u32) -> f32 {
    let ratio = error_get(at) / (args.atol + args.rtol * max(abs(before_get(at)), abs(after_get(at))));
    return ratio * ratio;
}

fn run(group: u32) {
    let sum = chunk_sum(group);
    if thread == 0u { sums_set(group, sum); }
}

#kernel sum_rows
#buffers partials: f32, sums: f32
#scalars count: u32
#use block

fn run(row: u32) {
    var sum = 0.0;
    for (var i = thread; i < args.count; i += THREADS) { sum += partials_get(row * args.count + i); }
    let total = block_sum(vec4f(sum)).x;
    if thread == 0u { sums_set(row, total); }
}

#kernel norm_ratio
#buffers numerators: f32, denominators: f32, polynomials: f32, coefficients: f32
#scalars images: u32, width: u32, batch_mean: u32
#use block

fn norms(image: u32) -> vec2f {
    return sqrt(vec2f(numerators_get(image), denominators_get(image)));
}

fn run(group: u32) {
    var sums = vec2f();
    for (var image = thread; image < args.images; image += THREADS) { sums += norms(image); }
    let totals = block_sum(sums.xyxy).xy;
    for (var image = thread; image < args.images; image += THREADS) {
        let pair = select(norms(image), totals, args.batch_mean != 0u);
        var r = 0.0;
        if pair.y != 0.0 { r = pair.x / pair.y; }
        for (var k = 0u; k < args.width; k++) {
            let p = polynomials_some(3u * k, 3u);
            coefficients_set(image * args.width + k, p.x + r * (p.y + r * p.z));
        }
    }
}

#kernel standardize
#buffers x: f32, dy: f32, y: f32
#scalars size: u32
#use block

fn run(image: u32) {
    let first = image * args.size + thread;
    let end = (image + 1u) * args.size;
    let share = 1.0 / f32(args.size);
    var sum = 0.0;
    for (var at = first; at < end; at += THREADS) { sum += x_get(at); }
    let mean = block_sum(vec4f(sum)).x * share;
    var sums = ZERO;
    for (var at = first; at < end; at += THREADS) {
        let centred = x_get(at) - mean;
        var dy = 0.0;
        if has_dy() { dy = dy_get(at); }
        sums += vec4f(centred * centred, dy, dy * centred, 0.0);
    }
    let means = block_sum(sums) * share;
    let rstd = inverseSqrt(max(means.x, share));
    // At the floor, the deviation does not depend on x.
    let stretch = select(0.0, means.z * rstd, means.x > share);
    for (var at = first; at < end; at += THREADS) {
        var value = (x_get(at) - mean) * rstd;
        if has_dy() { value = rstd * (dy_get(at) - means.y - value * stretch); }
        y_set(at, value);
    }
}
