//! Chooses a product's tile, and how often to split its depth so that every multiprocessor has work.

use super::target::Target;

/// Filling the pipeline and draining the sums cost about this many rounds of the main loop, with a second block on
/// the multiprocessor to hide some of that.
const OVERHEAD_ROUNDS: usize = 4;
/// Fetching a factor costs about this many multiply-adds.
const FETCH_COST: usize = 64;
/// One block adds up at most this much of a split product. It takes about as long over more as a second launch does
/// with the whole GPU, at an estimated 50 bytes a cycle.
const MAX_MERGED_BYTES: usize = 400 << 10;

/// The file of `kernels/cuda` that has a tile's kernels.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Conv,
    Wide,
    Hopper,
}

impl Family {
    /// The speed of its tiles in per cent of what their shape alone predicts, or `None` where they cannot run.
    ///
    /// The figures follow NVIDIA's model of GEMMs, `nvidia-matmul-heuristics`, and no timing. Against our 128×128
    /// tile, it has 256×128×64 no faster on an A100, 1.17 times as fast on an RTX 4090, and with `wgmma` 1.55 times as
    /// fast on an H100. The shape explains a factor of 1.14.
    fn speed(self, target: Target) -> Option<usize> {
        let is_narrow = target.precision.activation_dtype().bytes() == 2;
        match (self, target.architecture) {
            (Self::Conv, _) => Some(100),
            (Self::Wide, 86..=89) if is_narrow => Some(100),
            (Self::Wide, 80) if is_narrow => Some(80),
            (Self::Hopper, 90) if is_narrow => Some(136),
            // From sm_90 on, the wide tile would spill registers.
            _ => None,
        }
    }

    /// The blocks that fit on a multiprocessor, and hide each other's barriers and epilogues.
    fn resident_blocks(self) -> usize {
        if self == Self::Conv { 2 } else { 1 }
    }
}

/// A tile of the result, and its three kernels.
pub struct Tile {
    rows: usize,
    columns: usize,
    family: Family,
    whole_variant: &'static str,
    split_variant: &'static str,
    pub forward: &'static str,
    pub input_grad: &'static str,
    pub weight_grad: &'static str,
}

macro_rules! tile {
    ($rows:literal x $columns:literal, $family:ident $(, $suffix:literal)?) => {
        Tile {
            rows: $rows,
            columns: $columns,
            family: Family::$family,
            whole_variant: concat!($rows, "x", $columns $(, " ", $suffix)?),
            split_variant: concat!($rows, "x", $columns $(, " ", $suffix)?, " split"),
            forward: concat!("conv_", $rows, "x", $columns $(, "_", $suffix)?),
            input_grad: concat!("conv_input_grad_", $rows, "x", $columns $(, "_", $suffix)?),
            weight_grad: concat!("conv_weight_grad_", $rows, "x", $columns $(, "_", $suffix)?),
        }
    };
}

/// A tile that fails its first check gives way to the next, so the plainer ones come later.
static TILES: [Tile; 7] = [
    tile!(256 x 128, Hopper, "wgmma"),
    tile!(128 x 128, Hopper, "wgmma"),
    tile!(256 x 128, Wide),
    tile!(128 x 128, Conv),
    tile!(128 x 64, Conv),
    tile!(64 x 64, Conv),
    tile!(128 x 32, Conv),
];

/// A matrix product. `step` is the depth of one round of the main loop.
#[derive(Clone, Copy)]
pub struct Extents {
    pub rows: usize,
    pub columns: usize,
    pub depth: usize,
    pub step: usize,
}

#[derive(Clone, Copy)]
pub struct Tiling {
    pub tile: &'static Tile,
    pub tiles: usize,
    pub splits: usize,
    /// The rounds of the main loop in each split.
    pub rounds: usize,
    /// A rough time on the busiest multiprocessor, in multiply-adds.
    cost: usize,
}

impl Tiling {
    pub fn variant(&self) -> &'static str {
        if self.splits > 1 { self.tile.split_variant } else { self.tile.whole_variant }
    }

    /// Whether a tile's splits are small enough for its last block to add them up.
    pub fn is_quick_to_merge(&self, extents: Extents) -> bool {
        let tile_sums = self.tile.rows.min(extents.rows) * self.tile.columns.min(extents.columns);
        self.splits * tile_sums * size_of::<f32>() <= MAX_MERGED_BYTES
    }
}

impl Extents {
    /// Each tile that the target has, whole, and split where it makes too few blocks.
    pub fn tilings(self, target: Target) -> impl Iterator<Item = Tiling> {
        let all_rounds = self.depth.div_ceil(self.step);
        let usable = TILES.iter().filter_map(move |tile| Some((tile, tile.family.speed(target)?)));
        usable.flat_map(move |(tile, speed)| {
            let tiles = self.rows.div_ceil(tile.rows) * self.columns.div_ceil(tile.columns);
            let resident = tile.family.resident_blocks();
            let in_splits = |wanted: usize| {
                let rounds = all_rounds.div_ceil(wanted);
                let splits = all_rounds.div_ceil(rounds);
                let overhead = OVERHEAD_ROUNDS * (2 / resident + if splits > 1 { 2 } else { 0 });
                let round_cost = tile.rows * tile.columns + FETCH_COST * (tile.rows + tile.columns);
                let waves = (tiles * splits).div_ceil(target.multiprocessors);
                Tiling {
                    tile,
                    tiles,
                    splits,
                    rounds,
                    cost: waves * (rounds + overhead) * round_cost * 100 / speed,
                }
            };
            let wanted = (resident * target.multiprocessors / tiles).min(all_rounds / OVERHEAD_ROUNDS);
            std::iter::once(in_splits(1)).chain((wanted > 1).then(|| in_splits(wanted)))
        })
    }
}

/// The tiling named `variant`, or else the cheapest with that variant's tile, or else the cheapest of all.
pub fn choose(tilings: impl Iterator<Item = Tiling>, variant: Option<&str>) -> Tiling {
    let rank = |tiling: &Tiling| {
        let is_named = Some(tiling.variant()) == variant;
        let has_named_tile =
            [tiling.tile.whole_variant, tiling.tile.split_variant].map(Some).contains(&variant);
        (!is_named, !has_named_tile, tiling.cost)
    };
    tilings.min_by_key(rank).expect("there are tiles")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtime::Precision;

    const A100: Target = Target { precision: Precision::Tf32, architecture: 80, multiprocessors: 108 };

    #[test]
    fn small_batches_fill_a_hundred_multiprocessors_and_large_ones_are_not_split() {
        let choose =
            |rows, columns, depth| choose(Extents { rows, columns, depth, step: 16 }.tilings(A100), None);
        for (side, channels) in [(32, 128), (16, 256), (8, 256), (4, 256)] {
            for pixels in [side * side, 8 * side * side] {
                let tiling = choose(pixels, channels, 9 * channels);
                assert!(tiling.tiles * tiling.splits >= 100, "{pixels} pixels: {}", tiling.variant());
            }
            let weight_grad = choose(9 * channels, channels, 128 * side * side);
            assert!(weight_grad.tiles * weight_grad.splits >= 100, "{side}: {}", weight_grad.variant());
        }
        assert_eq!(choose(128 * 32 * 32, 128, 9 * 128).variant(), "128x128");
        assert_eq!(choose(128 * 32 * 32, 4, 9 * 128).variant(), "128x32");
    }

    #[test]
    fn each_architecture_takes_the_tile_that_the_model_favours() {
        for (precision, architecture, multiprocessors, expected) in [
            (Precision::F16, 75, 40, "128x128"),
            (Precision::Bf16, 80, 108, "128x128"),
            (Precision::Bf16, 89, 128, "256x128"),
            (Precision::F16, 90, 132, "256x128 wgmma"),
            (Precision::Tf32, 90, 132, "128x128"),
            (Precision::Bf16, 100, 148, "128x128"),
        ] {
            let target = Target { precision, architecture, multiprocessors };
            for (pixels, channels) in [(32 * 32, 128), (16 * 16, 256)] {
                let extents =
                    Extents { rows: 128 * pixels, columns: channels, depth: 9 * channels, step: 32 };
                assert_eq!(choose(extents.tilings(target), None).variant(), expected, "sm_{architecture}");
            }
        }
    }
}
