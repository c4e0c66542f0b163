// Attention as batched matrix products (gemm.wgsl) around a softmax. Bound by arithmetic.
//
// Heads are up to 512 wide, too wide to keep a running output in 16 KiB, so the scores are stored: in f32, as
// `[n, heads, queries, keys rounded up to 4]`.

#part heads
#scalars queries: u32, keys: u32, heads: u32, width: u32
#use gemm

// The image and head, counted together.
var<private> head: u32;

fn in_head(pixels: u32, pixel: u32, channel: u32) -> u32 {
    return ((head / args.heads * pixels + pixel) * args.heads + head % args.heads) * args.width + channel;
}

fn in_scores(query: u32, key: u32) -> u32 {
    return (head * args.queries + query) * round_to_quad(args.keys) + key;
}

fn depth_radices() -> vec2u {
    return vec2u(1u);
}

fn left_cursor(line: u32) -> vec4u {
    return vec4u(line);
}

fn multiply_head(group: u32, rows: u32, columns: u32, depth: u32) {
    let column_tiles = div_ceil(columns, TILE_COLUMNS);
    let row_tiles = div_ceil(rows, TILE_ROWS);
    head = group / column_tiles / row_tiles;
    multiply(group / column_tiles % row_tiles, group % column_tiles, 0u, depth);
}

// scores = scale * a bᵀ
#kernel attention_scores
#buffers a: actx4, b: actx4, scores: f32x4
#use heads
#scalars scale: f32

override LEFT_ALONG_DEPTH: bool = true;
override RIGHT_ALONG_DEPTH: bool = true;

fn left(cursor: vec4u, depth: Depth) -> vec4f {
    let channel = depth.k;
    if cursor.x >= args.queries { return ZERO; }
    return a_get4(in_head(args.queries, cursor.x, channel));
}

fn right(pixel: u32, depth: Depth) -> vec4f {
    let channel = depth.k;
    if pixel >= args.keys { return ZERO; }
    return b_get4(in_head(args.keys, pixel, channel));
}

fn emit(query: u32, key: u32, sum: vec4f) {
    if query < args.queries && key < args.keys { scores_set4(in_scores(query, key), args.scale * sum); }
}

fn run(group: u32) {
    multiply_head(group, args.queries, args.keys, args.width);
}

// y = scores x, or scoresᵀ x. The scores' padding holds zeros.
#kernel attention_mix
#buffers scores: f32x4, x: actx4, y: actx4
#use heads

override TRANSPOSED: bool = false;
override LEFT_ALONG_DEPTH: bool = !TRANSPOSED;
override RIGHT_ALONG_DEPTH: bool = false;

fn x_pixels() -> u32 {
    return select(args.keys, args.queries, TRANSPOSED);
}

fn y_pixels() -> u32 {
    return select(args.queries, args.keys, TRANSPOSED);
}

fn left(cursor: vec4u, depth: Depth) -> vec4f {
    let pixel = depth.k;
    if cursor.x >= y_pixels() { return ZERO; }
    return scores_get4(select(in_scores(cursor.x, pixel), in_scores(pixel, cursor.x), TRANSPOSED));
}

fn right(channel: u32, depth: Depth) -> vec4f {
    let pixel = depth.k;
    if channel >= args.width { return ZERO; }
    return x_get4(in_head(x_pixels(), pixel, channel));
}

fn emit(pixel: u32, channel: u32, sum: vec4f) {
    if pixel < y_pixels() && channel < args.width { y_set4(in_head(y_pixels(), pixel, channel), sum); }
}

fn run(group: u32) {
    multiply_head(group, y_pixels(), args.width, x_pixels());
}

#part score_rows
#scalars rows: u32, keys: u32

// This many threads share a row.
const TEAM = 16u;

var<workgroup> team_parts: array<vec2f, THREADS>;
var<private> row: u32;

// This thread's first key, or past the last when it has no row.
fn join_team(group: u32) -> u32 {
    row = item(group) / TEAM;
    return select(args.keys, thread % TEAM * 4u, row < args.rows);
}

fn in_row(key: u32) -> u32 {
    return row * round_to_quad(args.keys) + key;
}

fn team_part(member: u32) -> vec2f {
    return team_parts[thread / TEAM * TEAM + member];
}

fn is_key(key: u32) -> vec4<bool> {
    return key + LANES < vec4u(args.keys);
}

// exp(score - shift), and 0 in the padding.
fn weights(key: u32, shift: f32) -> vec4f {
    return select(ZERO, exp(scores_get4(in_row(key)) - shift), is_key(key));
}

// Turns scores into probabilities, in place.
#kernel softmax
#buffers scores: f32x4, log_sums: f32
#use score_rows

fn run(group: u32) {
    let first = join_team(group);
    var top = LOWEST;
    var sum = 0.0;
    for (var key = first; key < args.keys; key += 4u * TEAM) {
        let quad = select(vec4f(LOWEST), scores_get4(in_row(key)), is_key(key));
        let higher = max(top, max(max(quad.x, quad.y), max(quad.z, quad.w)));
        sum = sum * decay(top - higher) + dot(weights(key, higher), vec4f(1.0));
        top = higher;
    }
    team_parts[thread] = vec2f(top, sum);
    workgroupBarrier();
    for (var i = 0u; i < TEAM; i++) { top = max(top, team_part(i).x); }
    sum = 0.0;
    for (var i = 0u; i < TEAM; i++) { sum += team_part(i).y * decay(team_part(i).x - top); }
    for (var key = first; key < args.keys; key += 4u * TEAM) { scores_set4(in_row(key), weights(key, top) / sum); }
    if first == 0u { log_sums_set(row, top + log(sum)); }
}

fn decay(difference: f32) -> f32 {
    return exp(max(difference, -200.0));
}

// Turns scores into probabilities, and the probabilities' gradients into `scale` times the scores', in place.
#kernel softmax_grad
#buffers scores: f32x4, gradients: f32x4, log_sums: f32
#use score_rows
#scalars scale: f32

fn run(group: u32) {
    let first = join_team(group);
    var log_sum = 0.0;
    if row < args.rows { log_sum = log_sums_get(row); }
    var sums = vec2f();
    for (var key = first; key < args.keys; key += 4u * TEAM) {
        let p = weights(key, log_sum);
        sums += vec2f(dot(p, gradients_get4(in_row(key))), dot(p, vec4f(1.0)));
    }
    team_parts[thread] = sums;
    workgroupBarrier();
    sums = vec2f();
    for (var i = 0u; i < TEAM; i++) { sums += team_part(i); }
    // Dividing by their sum removes the rounding of a large `log_sum` from the probabilities.
    for (var key = first; key < args.keys; key += 4u * TEAM) {
        let p = weights(key, log_sum) / sums.y;
        scores_set4(in_row(key), p);
        gradients_set4(in_row(key), args.scale * p * (gradients_get4(in_row(key)) - sums.x / sums.y));
    }
}
