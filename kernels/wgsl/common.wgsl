// What kernels share. build/wgsl.rs explains the `#` lines, and src/backend/wgpu/prelude.rs `args` and the buffers.

#part entry
const THREADS = 256u;
// Only matrix products have workgroups of another size.
override WORKGROUP: u32 = THREADS;
const ZERO = vec4f();
const LANES = vec4u(0u, 1u, 2u, 3u);
const LOWEST = -3.0e38;

var<private> thread: u32;

fn div_ceil(a: u32, b: u32) -> u32 {
    return (a + b - 1u) / b;
}

fn round_to_quad(count: u32) -> u32 {
    return (count + 3u) & ~3u;
}

// The index of this thread's item, when every thread has one.
fn item(group: u32) -> u32 {
    return group * THREADS + thread;
}

fn merge(a: vec4f, b: vec4f, largest: bool) -> vec4f {
    return select(a + b, max(a, b), largest);
}

#part block
// Every thread of the workgroup must call these together. Each gets the result.
fn block_sum(value: vec4f) -> vec4f {
    return block_reduce(value, false);
}

fn block_max(value: vec4f) -> vec4f {
    return block_reduce(value, true);
}

// Every kernel ends with one of the next two parts.
#part with_subgroups
// Nothing is assumed of a subgroup's size, or of which threads it holds.
var<workgroup> block_parts: array<vec4f, THREADS>;
var<private> subgroup: u32;
var<private> subgroup_count: u32;
var<private> subgroup_lane: u32;

fn block_reduce(value: vec4f, largest: bool) -> vec4f {
    var part: vec4f;
    if largest { part = subgroupMax(value); } else { part = subgroupAdd(value); }
    workgroupBarrier();
    if subgroup_lane == 0u { block_parts[subgroup] = part; }
    workgroupBarrier();
    var total = block_parts[0];
    for (var i = 1u; i < subgroup_count; i++) { total = merge(total, block_parts[i], largest); }
    return total;
}

@compute @workgroup_size(WORKGROUP)
fn main(
    @builtin(workgroup_id) group: vec3u,
    @builtin(local_invocation_index) index: u32,
    @builtin(subgroup_id) id: u32,
    @builtin(num_subgroups) count: u32,
    @builtin(subgroup_invocation_id) lane: u32,
) {
    if !load_args(group) { return; }
    thread = index;
    subgroup = id;
    subgroup_count = count;
    subgroup_lane = lane;
    run(args.first_group + group.x);
}

#part without_subgroups
var<workgroup> block_parts: array<vec4f, THREADS>;

fn block_reduce(value: vec4f, largest: bool) -> vec4f {
    workgroupBarrier();
    block_parts[thread] = value;
    workgroupBarrier();
    if thread < 16u {
        var part = value;
        for (var i = thread + 16u; i < THREADS; i += 16u) { part = merge(part, block_parts[i], largest); }
        block_parts[thread] = part;
    }
    workgroupBarrier();
    var total = block_parts[0];
    for (var i = 1u; i < 16u; i++) { total = merge(total, block_parts[i], largest); }
    return total;
}

@compute @workgroup_size(WORKGROUP)
fn main(@builtin(workgroup_id) group: vec3u, @builtin(local_invocation_index) index: u32) {
    if !load_args(group) { return; }
    thread = index;
    run(args.first_group + group.x);
}

#part columns
var<workgroup> column_parts: array<vec4f, THREADS>;

// Sees the threads as whole rows of `width`, and sums this thread's column. All threads call it together.
fn column_sum(value: vec4f, width: u32) -> vec4f {
    let end = THREADS / width * width;
    let fold = min(16u * width, end);
    workgroupBarrier();
    column_parts[thread] = value;
    workgroupBarrier();
    if thread < fold {
        var part = value;
        for (var i = thread + fold; i < end; i += fold) { part += column_parts[i]; }
        column_parts[thread] = part;
    }
    workgroupBarrier();
    var total = ZERO;
    for (var i = thread % width; i < fold; i += width) { total += column_parts[i]; }
    return total;
}

#part sigmoid
// The exponential stays finite, as fast-math compilers assume that it does.
fn sigmoid(x: vec4f) -> vec4f {
    return 1.0 / (1.0 + exp(min(-x, vec4f(80.0))));
}

#part activation
#use sigmoid
const SILU = 1u;
const RELU = 2u;
const ELU = 3u;

fn activation_value(x: vec4f) -> vec4f {
    if args.activation == SILU { return x * sigmoid(x); }
    if args.activation == ELU { return select(x, exp(min(x, ZERO)) - 1.0, x < ZERO); }
    return select(x, max(x, ZERO), args.activation == RELU);
}

fn activation_slope(x: vec4f) -> vec4f {
    if args.activation == SILU {
        let s = sigmoid(x);
        return s * (1.0 + x * (1.0 - s));
    }
    if args.activation == ELU { return exp(min(x, ZERO)); }
    return select(vec4f(1.0), vec4f(x > ZERO), args.activation == RELU);
}

#part noise
// Philox4x32-10 and Box-Muller, as src/runtime/philox.rs defines them.

// The high word of a product. WGSL has no 64-bit integers.
fn mul_high(a: vec2u, b: vec2u) -> vec2u {
    let low_half = vec2u(0xFFFFu);
    let half_bits = vec2u(16u);
    let a0 = a & low_half;
    let a1 = a >> half_bits;
    let b0 = b & low_half;
    let b1 = b >> half_bits;
    let middle = a1 * b0 + ((a0 * b0) >> half_bits);
    return a1 * b1 + (middle >> half_bits) + ((a0 * b1 + (middle & low_half)) >> half_bits);
}

fn random_bits(image: u32, block: u32) -> vec4u {
    let words = key_get4(0u);
    let multipliers = vec2u(0xD2511F53u, 0xCD9E8D57u);
    var seed = words.xy;
    var counter = vec4u(block, words.w + image, words.z, args.purpose);
    for (var i = 0u; i < 10u; i++) {
        let high = mul_high(counter.xz, multipliers);
        let low = counter.xz * multipliers;
        counter = vec4u(high.y ^ counter.y ^ seed.x, low.y, high.x ^ counter.w ^ seed.y, low.x);
        seed += vec2u(0x9E3779B9u, 0xBB67AE85u);
    }
    return counter;
}

fn random_normals(image: u32, block: u32) -> vec4f {
    let u = (vec4f(random_bits(image, block) >> vec4u(9u)) + 0.5) / 8388608.0;
    // Near 1 a GPU's logarithm may even have the wrong sign, so a series stands in.
    let d = 1.0 - u.xz;
    let series = d * (1.0 + d * (0.5 + d * (1.0 / 3.0 + d * 0.25)));
    let radius = sqrt(2.0 * select(-log(u.xz), series, d < vec2f(0.03)));
    let angle = 3.14159265358979 * (2.0 * u.yw - 1.0);
    return radius.xxyy * vec4f(cos(angle), sin(angle)).xzyw;
}
