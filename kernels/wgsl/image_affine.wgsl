// The small kernels around norm.wgsl that give each image its own gain and offset: scale-shift and InstanceNorm++.
//
// src/backend/gpu/image_affine.rs defines them and their layouts. They move a few rows of channels for each image,
// with neighbouring threads on neighbouring channels, so they are bound by the cost of a launch.

#kernel scale_shift_fold
#buffers scale_shift: actx4, gamma: f32x4, beta: f32x4, image_gamma: f32x4, image_beta: f32x4
#scalars count: u32, channels: u32

fn run(group: u32) {
    let at = 4u * item(group);
    if at >= args.count { return; }
    let channel = at % args.channels;
    let scale_at = 2u * at - channel;
    let factor = 1.0 + scale_shift_get4(scale_at);
    image_gamma_set4(at, gamma_get4(channel) * factor);
    image_beta_set4(at, beta_get4(channel) * factor + scale_shift_get4(scale_at + args.channels));
}

#kernel scale_shift_grad
#buffers totals: f32x4, scale_shift: actx4, gamma: f32x4, beta: f32x4, dscale_shift: actx4, dgamma: f32x4, dbeta: f32x4
#scalars images: u32, channels: u32, scale_shift_stride: u32, accumulate: u32
#use block

fn run(quad: u32) {
    let channel = 4u * quad;
    var dbeta = ZERO;
    var dgamma = ZERO;
    for (var image = thread; image < args.images; image += THREADS) {
        let at = 2u * image * args.channels + channel;
        let d = totals_get4(at);
        let du = totals_get4(at + args.channels);
        if has_dscale_shift() {
            dscale_shift_set4(at, gamma_get4(channel) * du + beta_get4(channel) * d);
            dscale_shift_set4(at + args.channels, d);
        }
        let factor = 1.0 + scale_shift_get4(image * args.scale_shift_stride + channel);
        dbeta += factor * d;
        dgamma += factor * du;
    }
    dbeta = block_sum(dbeta);
    dgamma = block_sum(dgamma);
    if thread != 0u || !has_dgamma() { return; }
    if args.accumulate != 0u {
        dbeta += dbeta_get4(channel);
        dgamma += dgamma_get4(channel);
    }
    dbeta_set4(channel, dbeta);
    dgamma_set4(channel, dgamma);
}

// The threads form rows of `slab` quads, and the rows share out the chunks.
#part chunk_rows
#buffers partials: f32x4
#scalars channels: u32, chunks: u32, slab: u32
#use columns

struct Column {
    image: u32,
    channel: u32,
    // An idle thread's first chunk is past the last.
    first_chunk: u32,
    chunk_step: u32,
    // Whether this thread writes its quad's result.
    leads: bool,
}

fn find_column(group: u32) -> Column {
    let slabs = div_ceil(args.channels / 4u, args.slab);
    let channel = 4u * (group % slabs * args.slab + thread % args.slab);
    let rows = THREADS / args.slab;
    let row = thread / args.slab;
    let busy = row < rows && channel < args.channels;
    return Column(group / slabs, channel, select(args.chunks, row, busy), rows, busy && row == 0u);
}

// The first or second of a chunk's pair of partials.
fn chunk_partial(column: Column, chunk: u32, which: u32) -> vec4f {
    return partials_get4((2u * (column.image * args.chunks + chunk) + which) * args.channels + column.channel);
}

#kernel channel_totals
#use chunk_rows
#buffers totals: f32x4

fn run(group: u32) {
    let column = find_column(group);
    for (var which = 0u; which < 2u; which++) {
        var sum = ZERO;
        for (var chunk = column.first_chunk; chunk < args.chunks; chunk += column.chunk_step) {
            sum += chunk_partial(column, chunk, which);
        }
        sum = column_sum(sum, args.slab);
        if column.leads { totals_set4((2u * column.image + which) * args.channels + column.channel, sum); }
    }
}

#kernel instance_norm_stats
#use chunk_rows
#buffers stats: f32x4
#scalars pixels: u32, chunk_pixels: u32, eps: f32

fn pixels_of(chunk: u32) -> f32 {
    return f32(min(args.chunk_pixels, args.pixels - chunk * args.chunk_pixels));
}

fn run(group: u32) {
    let column = find_column(group);
    var sum = ZERO;
    for (var chunk = column.first_chunk; chunk < args.chunks; chunk += column.chunk_step) {
        sum += pixels_of(chunk) * chunk_partial(column, chunk, 0u);
    }
    let mean = column_sum(sum, args.slab) / f32(args.pixels);
    var squares = ZERO;
    for (var chunk = column.first_chunk; chunk < args.chunks; chunk += column.chunk_step) {
        let deviation = chunk_partial(column, chunk, 0u) - mean;
        squares += chunk_partial(column, chunk, 1u) + pixels_of(chunk) * deviation * deviation;
    }
    let rstd = inverseSqrt(column_sum(squares, args.slab) / f32(args.pixels) + args.eps);
    if !column.leads { return; }
    let at = 2u * (column.image * args.channels + column.channel);
    stats_set4(at, vec4f(mean.x, rstd.x, mean.y, rstd.y));
    stats_set4(at + 4u, vec4f(mean.z, rstd.z, mean.w, rstd.w));
}

#part instance_table
#buffers labels: f32, gamma: f32, alpha: f32, beta: f32
#scalars channels: u32, label_stride: u32, rows: u32, row_stride: u32

fn row_of(image: u32) -> u32 {
    if !has_labels() { return 0u; }
    return min(u32(max(labels_get(image * args.label_stride), 0.0)), args.rows - 1u);
}

#part instance_means
#use instance_table, block
#buffers stats: f32
#scalars eps: f32

// What standardises an image's means across its channels.
struct Standardizer {
    centre: f32,
    rstd: f32,
}

fn mean_of(image: u32, channel: u32) -> f32 {
    return stats_get(2u * (image * args.channels + channel));
}

// All threads call it together.
fn standardizer_of(image: u32) -> Standardizer {
    var sum = 0.0;
    for (var channel = thread; channel < args.channels; channel += THREADS) { sum += mean_of(image, channel); }
    let centre = block_sum(vec4f(sum)).x / f32(args.channels);
    var squares = 0.0;
    for (var channel = thread; channel < args.channels; channel += THREADS) {
        let deviation = mean_of(image, channel) - centre;
        squares += deviation * deviation;
    }
    return Standardizer(centre, inverseSqrt(block_sum(vec4f(squares)).x / f32(args.channels - 1u) + args.eps));
}

fn m_of(standardizer: Standardizer, image: u32, channel: u32) -> f32 {
    return (mean_of(image, channel) - standardizer.centre) * standardizer.rstd;
}

#kernel instance_norm_fold
#use instance_means
#buffers image_gamma: f32, image_beta: f32

fn run(image: u32) {
    let standardizer = standardizer_of(image);
    let row = row_of(image) * args.row_stride;
    for (var channel = thread; channel < args.channels; channel += THREADS) {
        let gamma = gamma_get(row + channel);
        let offset = gamma * alpha_get(row + channel) * m_of(standardizer, image, channel);
        image_gamma_set(image * args.channels + channel, gamma);
        image_beta_set(image * args.channels + channel, offset + beta_get(row + channel));
    }
}

#kernel instance_norm_solve
#use instance_means
#buffers totals: f32, means: f32, image_grads: f32
#scalars pixels: u32

fn run(image: u32) {
    let standardizer = standardizer_of(image);
    let row = row_of(image) * args.row_stride;
    let start = 2u * image * args.channels;
    var sums = vec2f();
    for (var channel = thread; channel < args.channels; channel += THREADS) {
        let dm = gamma_get(row + channel) * alpha_get(row + channel) * totals_get(start + channel);
        sums += dm * vec2f(1.0, m_of(standardizer, image, channel));
    }
    sums = block_sum(sums.xyxy).xy;
    let mean_dm = sums.x / f32(args.channels);
    let along_m = sums.y / f32(args.channels - 1u);
    for (var channel = thread; channel < args.channels; channel += THREADS) {
        let gamma = gamma_get(row + channel);
        let alpha = alpha_get(row + channel);
        let m = m_of(standardizer, image, channel);
        let d = totals_get(start + channel);
        let du = totals_get(start + args.channels + channel);
        let dmean = standardizer.rstd * (gamma * alpha * d - mean_dm - m * along_m);
        let pair = start + 2u * channel;
        means_set(pair, (gamma * d - dmean / stats_get(pair + 1u)) / f32(args.pixels));
        means_set(pair + 1u, gamma * du / f32(args.pixels));
        if has_image_grads() {
            let at = 3u * image * args.channels + channel;
            image_grads_set(at, du + alpha * m * d);
            image_grads_set(at + args.channels, gamma * m * d);
            image_grads_set(at + 2u * args.channels, d);
        }
    }
}

// Here the table is that of the gradients.
#kernel instance_norm_affine
#use instance_table
#buffers image_grads: f32
#scalars images: u32, accumulate: u32

fn run(group: u32) {
    let row = item(group) / args.channels;
    let channel = item(group) % args.channels;
    if row >= args.rows { return; }
    var sums = vec3f();
    for (var image = 0u; image < args.images; image++) {
        if row_of(image) != row { continue; }
        let at = 3u * image * args.channels + channel + LANES * args.channels;
        sums += vec3f(image_grads_get(at.x), image_grads_get(at.y), image_grads_get(at.z));
    }
    let at = row * args.row_stride + channel;
    if args.accumulate != 0u { sums += vec3f(gamma_get(at), alpha_get(at), beta_get(at)); }
    gamma_set(at, sums.x);
    alpha_set(at, sums.y);
    beta_set(at, sums.z);
}

// A workgroup takes a plane: one channel of one image.
#part plane
#buffers x: act, stats: f32, image_gamma: f32, image_beta: f32
#scalars pixels: u32, channels: u32, activation: u32
#use block, activation

fn in_plane(plane: u32, pixel: u32) -> u32 {
    return (plane / args.channels * args.pixels + pixel) * args.channels + plane % args.channels;
}

fn normalized_at(plane: u32, at: u32) -> f32 {
    return (x_get(at) - stats_get(2u * plane)) * stats_get(2u * plane + 1u);
}

fn affine_of(plane: u32, u: f32) -> vec4f {
    return vec4f(image_gamma_get(plane) * u + image_beta_get(plane));
}

#kernel plane_norm
#use plane
#buffers y: act
#scalars eps: f32

fn run(plane: u32) {
    // The barriers stay outside any branch on a buffer's presence, which WebGPU cannot prove uniform.
    let summed = select(args.pixels, 0u, has_y());
    for (var pixel = thread; pixel < args.pixels - summed; pixel += THREADS) {
        let at = in_plane(plane, pixel);
        y_set(at, activation_value(affine_of(plane, normalized_at(plane, at))).x);
    }
    var sum = 0.0;
    for (var pixel = thread; pixel < summed; pixel += THREADS) { sum += x_get(in_plane(plane, pixel)); }
    let mean = block_sum(vec4f(sum)).x / f32(args.pixels);
    var squares = 0.0;
    for (var pixel = thread; pixel < summed; pixel += THREADS) {
        let deviation = x_get(in_plane(plane, pixel)) - mean;
        squares += deviation * deviation;
    }
    let variance = block_sum(vec4f(squares)).x / f32(args.pixels);
    if thread != 0u || has_y() { return; }
    stats_set_some(2u * plane, vec4f(mean, inverseSqrt(variance + args.eps), 0.0, 0.0), 2u);
}

#kernel plane_norm_grad
#use plane
#buffers dy: act, sums: f32, add: act, dx: act

fn run(plane: u32) {
    var totals = vec2f();
    for (var pixel = thread; pixel < args.pixels; pixel += THREADS) {
        let at = in_plane(plane, pixel);
        let u = normalized_at(plane, at);
        let d = dy_get(at) * activation_slope(affine_of(plane, u)).x;
        totals += vec2f(d, d * u);
        if has_dx() {
            let centred = image_gamma_get(plane) * d - sums_get(2u * plane) - u * sums_get(2u * plane + 1u);
            var value = stats_get(2u * plane + 1u) * centred;
            if has_add() { value += add_get(at); }
            dx_set(at, value);
        }
    }
    totals = block_sum(totals.xyxy).xy;
    if thread != 0u || has_dx() { return; }
    let at = 2u * plane - plane % args.channels;
    sums_set(at, totals.x);
    sums_set(at + args.channels, totals.y);
}
