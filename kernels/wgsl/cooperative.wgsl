// The matrix product of gemm.wgsl on cooperative matrices: 8×8×8, with f16 factors and f32 sums. Kernels supply the
// same functions. Bound by the traffic through workgroup memory.
//
// The tile is 64×64, for 256 threads. It is cut into eight patches of 16 rows by 32 columns, one for each subgroup,
// which is all of them where a subgroup has 32 threads. Narrower subgroups are more, and the rest repeat a patch.

#part cooperative_gemm
#enable wgpu_cooperative_matrix
#use operands

alias Left = coop_mat8x8<f16, A>;
alias Right = coop_mat8x8<f16, B>;
alias Sums = coop_mat8x8<f32, C>;

const SIDE = 64u;

// Each panel keeps the order of its operand's memory: `[line, depth]` along the depth, and `[depth, line]` otherwise.
var<workgroup> factors: array<f16, 2u * SIDE * STEP>;
// The upper or the lower 8 rows of every patch, on their way out.
var<workgroup> results: array<f32, SIDE * SIDE / 2u>;
var<workgroup> step_count: u32;

fn address(panel: Panel, line: u32, depth: u32) -> u32 {
    return panel.start + select(depth * SIDE + line, line * STEP + depth, panel.along_depth);
}

fn stash(panel: Panel, quad: vec4f) {
    let at = address(panel, fetched_line(panel, 0u), fetched_depth(panel));
    for (var lane = 0u; lane < 4u; lane++) { factors[at + lane] = f16(quad[lane]); }
}

// Emits `results`, whose first row is row `top` of the product.
fn emit_results(top: u32, side: u32) {
    workgroupBarrier();
    for (var quad = thread; quad < SIDE * SIDE / 8u; quad += WORKGROUP) {
        let at = 4u * quad;
        let row = at / SIDE;
        let sum = vec4f(results[at], results[at + 1u], results[at + 2u], results[at + 3u]);
        emit(top + row / 8u * 16u + row % 8u, side + at % SIDE, sum);
    }
    workgroupBarrier();
}

fn multiply(row_tile: u32, column_tile: u32, start: u32, end: u32) {
    let a = Panel(0u, SIDE, LEFT_ALONG_DEPTH);
    let b = Panel(SIDE * STEP, SIDE, RIGHT_ALONG_DEPTH);
    let top = row_tile * SIDE;
    let side = column_tile * SIDE;
    let cursor = left_cursor(top + fetched_line(a, 0u));
    var a_depth = depth_at(start + fetched_depth(a));
    var b_depth = depth_at(start + fetched_depth(b));
    let stride = depth_at(STEP);
    let row = subgroup % 4u * 16u;
    let column = subgroup / 4u % 2u * 32u;
    var upper0 = Sums();
    var upper1 = Sums();
    var upper2 = Sums();
    var upper3 = Sums();
    var lower0 = Sums();
    var lower1 = Sums();
    var lower2 = Sums();
    var lower3 = Sums();

    if thread == 0u { step_count = div_ceil(max(start, end) - start, STEP); }
    let steps = workgroupUniformLoad(&step_count);
    for (var done = 0u; done < steps; done++) {
        var a_quad = ZERO;
        var b_quad = ZERO;
        if a_depth.k < end { a_quad = left(cursor, a_depth); }
        if b_depth.k < end { b_quad = right(side + fetched_line(b, 0u), b_depth); }
        a_depth = add_depths(a_depth, stride);
        b_depth = add_depths(b_depth, stride);
        workgroupBarrier();
        stash(a, a_quad);
        stash(b, b_quad);
        workgroupBarrier();
        for (var depth = 0u; depth < STEP; depth += 8u) {
            let upper = load_left(address(a, row, depth));
            let lower = load_left(address(a, row + 8u, depth));
            let right0 = load_right(address(b, column, depth));
            upper0 = coopMultiplyAdd(upper, right0, upper0);
            lower0 = coopMultiplyAdd(lower, right0, lower0);
            let right1 = load_right(address(b, column + 8u, depth));
            upper1 = coopMultiplyAdd(upper, right1, upper1);
            lower1 = coopMultiplyAdd(lower, right1, lower1);
            let right2 = load_right(address(b, column + 16u, depth));
            upper2 = coopMultiplyAdd(upper, right2, upper2);
            lower2 = coopMultiplyAdd(lower, right2, lower2);
            let right3 = load_right(address(b, column + 24u, depth));
            upper3 = coopMultiplyAdd(upper, right3, upper3);
            lower3 = coopMultiplyAdd(lower, right3, lower3);
        }
    }

    let corner = row / 2u * SIDE + column;
    coopStoreT(upper0, &results[corner], SIDE);
    coopStoreT(upper1, &results[corner + 8u], SIDE);
    coopStoreT(upper2, &results[corner + 16u], SIDE);
    coopStoreT(upper3, &results[corner + 24u], SIDE);
    emit_results(top, side);
    coopStoreT(lower0, &results[corner], SIDE);
    coopStoreT(lower1, &results[corner + 8u], SIDE);
    coopStoreT(lower2, &results[corner + 16u], SIDE);
    coopStoreT(lower3, &results[corner + 24u], SIDE);
    emit_results(top + 8u, side);
}

fn load_left(at: u32) -> Left {
    if LEFT_ALONG_DEPTH { return coopLoadT<Left>(&factors[at], STEP); }
    return coopLoad<Left>(&factors[at], SIDE);
}

fn load_right(at: u32) -> Right {
    if RIGHT_ALONG_DEPTH { return coopLoad<Right>(&factors[at], STEP); }
    return coopLoadT<Right>(&factors[at], SIDE);
}

#kernel conv_cooperative
#use conv_operands, cooperative_gemm

#kernel conv_weight_grad_cooperative
#use weight_grad_operands, cooperative_gemm
