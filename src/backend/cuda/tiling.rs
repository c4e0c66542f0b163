//! Chooses a product's tile, and how often to split its depth so that every multiprocessor has work.

/// A tile of the result, for which `kernels/cuda/conv.cu` has each of its three kernels.
pub struct Tile {
    pub rows: usize,
    pub columns: usize,
    /// Without and with a split.
    variants: [&'static str; 2],
    /// Forward, input gradient and weight gradient.
    pub kernels: [&'static str; 3],
}

macro_rules! tiles {
    ($($rows:literal x $columns:literal),*) => {
        [$(Tile {
            rows: $rows,
            columns: $columns,
            variants: [concat!($rows, "x", $columns), concat!($rows, "x", $columns, " split")],
            kernels: [
                concat!("conv_", $rows, "x", $columns),
                concat!("conv_input_grad_", $rows, "x", $columns),
                concat!("conv_weight_grad_", $rows, "x", $columns),
            ],
        }),*]
    };
}

static TILES: [Tile; 4] = tiles![128 x 128, 128 x 64, 64 x 64, 128 x 32];

/// Filling the pipeline and draining the sums cost about this many rounds of the main loop.
const OVERHEAD_ROUNDS: usize = 4;
/// Two blocks on a multiprocessor hide each other's barriers and epilogues.
const RESIDENT_BLOCKS: usize = 2;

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
    /// Of the main loop, in each split.
    pub rounds: usize,
}

impl Tiling {
    pub fn variant(&self) -> &'static str {
        self.tile.variants[usize::from(self.splits > 1)]
    }

    /// A rough time on the busiest multiprocessor, in multiply-adds. A factor costs about 64 of them to fetch.
    fn cost(&self, multiprocessors: usize) -> usize {
        let Tile { rows, columns, .. } = self.tile;
        let overhead = OVERHEAD_ROUNDS * if self.splits > 1 { 3 } else { 1 };
        (self.tiles * self.splits).div_ceil(multiprocessors)
            * (self.rounds + overhead)
            * (rows * columns + 64 * (rows + columns))
    }
}

impl Extents {
    /// Each tile whole, and split where it makes too few blocks.
    pub fn tilings(self, multiprocessors: usize) -> impl Iterator<Item = Tiling> + Clone {
        let rounds = self.depth.div_ceil(self.step);
        TILES.iter().flat_map(move |tile| {
            let tiles = self.rows.div_ceil(tile.rows) * self.columns.div_ceil(tile.columns);
            let wanted = (RESIDENT_BLOCKS * multiprocessors / tiles).min(rounds / OVERHEAD_ROUNDS);
            let each = rounds.div_ceil(wanted.max(1));
            let split =
                (wanted > 1).then(|| Tiling { tile, tiles, splits: rounds.div_ceil(each), rounds: each });
            std::iter::once(Tiling { tile, tiles, splits: 1, rounds }).chain(split)
        })
    }
}

/// The tiling named `variant`, or else the cheapest with that variant's tile, or else the cheapest of all.
pub fn choose(
    tilings: impl Iterator<Item = Tiling>,
    multiprocessors: usize,
    variant: Option<&str>,
) -> Tiling {
    let rank = |tiling: &Tiling| {
        let is_named = Some(tiling.variant()) == variant;
        let has_named_tile = variant.is_some_and(|name| tiling.tile.variants.contains(&name));
        (!is_named, !has_named_tile, tiling.cost(multiprocessors))
    };
    tilings.min_by_key(rank).expect("there are tiles")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn small_batches_fill_a_hundred_multiprocessors_and_large_ones_are_not_split() {
        let choose =
            |rows, columns, depth| choose(Extents { rows, columns, depth, step: 16 }.tilings(108), 108, None);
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
}
