// GroupNorm with its activation and dropout, on NHWC tensors, and its gradients. Bound by memory.
//
// A workgroup holds a slab of channels by a chunk of pixels in registers, so when whole groups fit it reads
// each element once. src/backend/gpu/norm.rs gives the tiling and the phases. Variances are sums of squared
// deviations, which stay accurate far from a mean of 0.

#part norm_tile
#scalars phase: u32, pixels: u32, channels: u32, first_channels: u32, groups: u32, slab: u32, chunks: u32
#scalars affine_stride: u32, activation: u32, purpose: u32, threshold: u32, gain: f32
#use columns, activation, noise

override HELD: u32 = 4u;
const MAX_HELD = 16u;
const WHOLE = 0u;
const SUM = 1u;
const APPLY = 2u;

// What this thread works on.
struct Place {
    image: u32,
    chunk: u32,
    channel: u32,
    // The first pixel, the distance to the next, and how many there are. An idle thread has none.
    pixel: u32,
    rows: u32,
    held: u32,
    // Whether it writes its quad's sums.
    leads: bool,
    in_first: bool,
    // Its first quad in its part of a concatenation, and the distance to the next.
    part_start: u32,
    part_step: u32,
}

var<private> place: Place;
var<workgroup> channel_sums: array<vec4f, THREADS>;

fn find_place(group: u32) {
    let slabs = div_ceil(args.channels / 4u, args.slab);
    let row = thread / args.slab;
    place.image = group / slabs / args.chunks;
    place.chunk = group / slabs % args.chunks;
    place.rows = THREADS / args.slab;
    place.pixel = place.chunk * place.rows * HELD + row;
    let channel = 4u * (group % slabs * args.slab + thread % args.slab);
    let busy = row < place.rows && channel < args.channels && place.pixel < args.pixels;
    place.channel = min(channel, args.channels - 4u);
    place.held = select(0u, min(HELD, div_ceil(args.pixels - place.pixel, place.rows)), busy);
    place.leads = busy && row == 0u;
    place.in_first = place.channel < args.first_channels;
    let width = select(args.channels - args.first_channels, args.first_channels, place.in_first);
    let skipped = select(args.first_channels, 0u, place.in_first);
    place.part_start = (place.image * args.pixels + place.pixel) * width + place.channel - skipped;
    place.part_step = place.rows * width;
}

fn in_part(i: u32) -> u32 {
    return place.part_start + i * place.part_step;
}

fn in_image(i: u32) -> u32 {
    return (place.pixel + i * place.rows) * args.channels + place.channel;
}

fn in_joined(i: u32) -> u32 {
    return place.image * args.pixels * args.channels + in_image(i);
}

fn in_affine() -> u32 {
    return place.image * args.affine_stride + place.channel;
}

fn x_quad(i: u32) -> vec4f {
    if place.in_first { return x_first_get4(in_part(i)); }
    return x_second_get4(in_part(i));
}

fn group_width() -> u32 {
    return args.channels / args.groups;
}

// Where the pair of each channel's group is, in `[n, groups, 2]`.
fn pair_indices() -> vec4u {
    return 2u * (place.image * args.groups + (place.channel + LANES) / group_width());
}

fn stats_quad(at: vec4u) -> vec4f {
    return vec4f(stats_get(at.x), stats_get(at.y), stats_get(at.z), stats_get(at.w));
}

fn set_partials(first: vec4f, second: vec4f) {
    if !place.leads { return; }
    let at = 2u * (place.image * args.chunks + place.chunk) * args.channels + place.channel;
    partials_set4(at, first);
    partials_set4(at + args.channels, second);
}

// Turns each channel's sum over the image into its group's mean. All threads call it together.
fn group_mean(sums: vec4f) -> vec4f {
    workgroupBarrier();
    if thread < args.slab { channel_sums[thread] = sums; }
    workgroupBarrier();
    let width = group_width();
    let starts = (4u * (thread % args.slab) + LANES) / width * width;
    var total = ZERO;
    if width % 4u == 0u {
        for (var i = 0u; i < width; i += 4u) { total += channel_sums[(starts.x + i) / 4u]; }
        total = vec4f(dot(total, vec4f(1.0)));
    } else {
        for (var i = 0u; i < width; i++) {
            let at = starts + i;
            total += vec4f(channel_sum(at.x), channel_sum(at.y), channel_sum(at.z), channel_sum(at.w));
        }
    }
    return total / f32(width * args.pixels);
}

fn channel_sum(channel: u32) -> f32 {
    return channel_sums[channel / 4u][channel % 4u];
}

// Four bits for each held quad, set where dropout drops. A loop of its own keeps Philox from being unrolled.
fn dropped_bits() -> vec2u {
    var bits = vec2u();
    for (var i = 0u; i < select(0u, place.held, has_key()); i++) {
        let element = in_image(i);
        let block = random_bits(place.image, element / 8u);
        let words = select(block.xxyy, block.zzww, element % 8u != 0u);
        let draws = (words >> vec4u(0u, 16u, 0u, 16u)) & vec4u(0xFFFFu);
        let quad = select(vec4u(), vec4u(1u, 2u, 4u, 8u), draws < vec4u(args.threshold));
        let shifted = (quad.x | quad.y | quad.z | quad.w) << (i % 8u * 4u);
        bits |= select(vec2u(shifted, 0u), vec2u(0u, shifted), i >= 8u);
    }
    return bits;
}

fn dropout_factors(bits: vec2u, i: u32) -> vec4f {
    let quad = select(bits.x, bits.y, i >= 8u) >> (i % 8u * 4u);
    return select(ZERO, vec4f(args.gain), (vec4u(quad) & vec4u(1u, 2u, 4u, 8u)) == vec4u());
}

#kernel group_norm
#buffers x_first: actx4, x_second: actx4, y: actx4, gamma: f32x4, beta: f32x4, stats: f32, key: u32x4, partials: f32x4
#use norm_tile
#scalars eps: f32

fn set_stats(mean: vec4f, rstd: vec4f) {
    for (var lane = 0u; lane < 4u; lane++) {
        if place.leads && (place.channel + lane) % group_width() == 0u {
            stats_set(pair_indices()[lane], mean[lane]);
            stats_set(pair_indices()[lane] + 1u, rstd[lane]);
        }
    }
}

fn run(group: u32) {
    find_place(group);
    var x: array<vec4f, MAX_HELD>;
    var sum = ZERO;
    for (var i = 0u; i < HELD; i++) {
        if i < place.held { x[i] = x_quad(i); }
        sum += x[i];
    }
    var mean: vec4f;
    var rstd: vec4f;
    if args.phase == APPLY {
        mean = stats_quad(pair_indices());
        rstd = stats_quad(pair_indices() + 1u);
    } else {
        sum = column_sum(sum, args.slab);
        let chunk_pixels = place.rows * HELD;
        mean = sum / f32(min(chunk_pixels, args.pixels - place.chunk * chunk_pixels));
        if args.phase == WHOLE { mean = group_mean(sum); }
        var squares = ZERO;
        for (var i = 0u; i < HELD; i++) {
            let deviation = x[i] - mean;
            squares += select(ZERO, deviation * deviation, i < place.held);
        }
        squares = column_sum(squares, args.slab);
        if args.phase == SUM {
            set_partials(mean, squares);
            return;
        }
        rstd = inverseSqrt(group_mean(squares) + args.eps);
        set_stats(mean, rstd);
    }
    let factor = gamma_get4(in_affine()) * rstd;
    let beta = beta_get4(in_affine());
    let dropped = dropped_bits();
    for (var i = 0u; i < HELD; i++) {
        if i < place.held {
            y_set4(in_joined(i), activation_value((x[i] - mean) * factor + beta) * dropout_factors(dropped, i));
        }
    }
}

#kernel group_norm_grad
#buffers x_first: actx4, x_second: actx4, dy: actx4, add_first: actx4, add_second: actx4
#buffers dx_first: actx4, dx_second: actx4
#buffers gamma: f32x4, beta: f32x4, stats: f32x4, key: u32x4, partials: f32x4, means: f32x4
#use norm_tile
#scalars add_scale: f32

// Where the held quads would not fit in registers, each pass reads them again, as a rule from the cache.
override REREADS: bool = false;

// A fixed count is unrolled, which keeps the held quads in registers. One that varies keeps the loop short.
fn turns() -> u32 {
    return select(HELD, place.held, REREADS);
}

fn means_quad(at: vec4u) -> vec4f {
    return vec4f(means_get(at.x), means_get(at.y), means_get(at.z), means_get(at.w));
}

// What is the same for all of a thread's pixels.
struct Channels {
    mean: vec4f,
    rstd: vec4f,
    gamma: vec4f,
    beta: vec4f,
    dropped: vec2u,
}

// A quad's normalised input, and the gradient at the activation's input.
struct Terms {
    normalized: vec4f,
    daffine: vec4f,
}

fn read_terms(channels: Channels, i: u32) -> Terms {
    let normalized = (x_quad(i) - channels.mean) * channels.rstd;
    let slope = activation_slope(channels.gamma * normalized + channels.beta);
    return Terms(normalized, dy_get4(in_joined(i)) * dropout_factors(channels.dropped, i) * slope);
}

fn set_dx(at: u32, gradient: vec4f) {
    var value = gradient;
    if place.in_first {
        if has_add_first() { value += args.add_scale * add_first_get4(at); }
        dx_first_set4(at, value);
    } else {
        if has_add_second() { value += args.add_scale * add_second_get4(at); }
        dx_second_set4(at, value);
    }
}

fn run(group: u32) {
    find_place(group);
    let mean = stats_quad(pair_indices());
    let rstd = stats_quad(pair_indices() + 1u);
    let gamma = gamma_get4(in_affine());
    let channels = Channels(mean, rstd, gamma, beta_get4(in_affine()), dropped_bits());
    var kept: array<Terms, MAX_HELD>;
    var shift = ZERO;
    var stretch = ZERO;
    for (var i = 0u; i < turns(); i++) {
        var terms = Terms();
        if i < place.held { terms = read_terms(channels, i); }
        if !REREADS { kept[i] = terms; }
        shift += terms.daffine;
        stretch += terms.daffine * terms.normalized;
    }
    if args.phase == APPLY {
        shift = means_quad(pair_indices());
        stretch = means_quad(pair_indices() + 1u);
    } else {
        shift = column_sum(shift, args.slab);
        stretch = column_sum(stretch, args.slab);
        if has_partials() { set_partials(shift, stretch); }
        if args.phase == SUM { return; }
        shift = group_mean(gamma * shift);
        stretch = group_mean(gamma * stretch);
    }
    for (var i = 0u; i < turns(); i++) {
        if i < place.held {
            var terms: Terms;
            if REREADS { terms = read_terms(channels, i); } else { terms = kept[i]; }
            set_dx(in_part(i), rstd * (gamma * terms.daffine - shift - terms.normalized * stretch));
        }
    }
}

#part norm_merge
#scalars pixels: u32, channels: u32, groups: u32, chunks: u32
#use block

fn group_width() -> u32 {
    return args.channels / args.groups;
}

// A group has an entry for each chunk and each of its channels.
fn entries() -> u32 {
    return args.chunks * group_width();
}

fn entry_channel(group: u32, entry: u32) -> u32 {
    return group % args.groups * group_width() + entry % group_width();
}

fn entry_pair(group: u32, entry: u32) -> vec2f {
    let row = group / args.groups * args.chunks + entry / group_width();
    let at = 2u * row * args.channels + entry_channel(group, entry);
    return vec2f(partials_get(at), partials_get(at + args.channels));
}

fn group_mean(sums: vec2f) -> vec2f {
    return block_sum(sums.xyxy).xy / f32(group_width() * args.pixels);
}

#kernel group_norm_merge
#buffers partials: f32, stats: f32
#use norm_merge
#scalars chunk_pixels: u32, eps: f32

fn entry_pixels(entry: u32) -> f32 {
    return f32(min(args.chunk_pixels, args.pixels - entry / group_width() * args.chunk_pixels));
}

fn run(group: u32) {
    var sum = 0.0;
    for (var i = thread; i < entries(); i += THREADS) { sum += entry_pixels(i) * entry_pair(group, i).x; }
    let mean = group_mean(vec2f(sum)).x;
    var squares = 0.0;
    for (var i = thread; i < entries(); i += THREADS) {
        let pair = entry_pair(group, i);
        squares += pair.y + entry_pixels(i) * (pair.x - mean) * (pair.x - mean);
    }
    let variance = group_mean(vec2f(squares)).x;
    if thread == 0u { stats_set_some(2u * group, vec4f(mean, inverseSqrt(variance + args.eps), 0.0, 0.0), 2u); }
}

#kernel group_norm_grad_merge
#buffers partials: f32, gamma: f32, means: f32
#use norm_merge
#scalars affine_stride: u32

fn run(group: u32) {
    var sums = vec2f();
    for (var i = thread; i < entries(); i += THREADS) {
        sums += gamma_get(group / args.groups * args.affine_stride + entry_channel(group, i)) * entry_pair(group, i);
    }
    let means = group_mean(sums);
    if thread == 0u { means_set_some(2u * group, means.xyxy, 2u); }
}

#kernel group_norm_affine
#buffers partials: f32x4, dgamma: f32x4, dbeta: f32x4
#scalars rows: u32, channels: u32, accumulate: u32
#use block

fn run(quad: u32) {
    let channel = 4u * quad;
    var dbeta = ZERO;
    var dgamma = ZERO;
    for (var row = thread; row < args.rows; row += THREADS) {
        dbeta += partials_get4(2u * row * args.channels + channel);
        dgamma += partials_get4((2u * row + 1u) * args.channels + channel);
    }
    dbeta = block_sum(dbeta);
    dgamma = block_sum(dgamma);
    if thread != 0u { return; }
    if args.accumulate != 0u {
        dbeta += dbeta_get4(channel);
        dgamma += dgamma_get4(channel);
    }
    dbeta_set4(channel, dbeta);
    dgamma_set4(channel, dgamma);
}
