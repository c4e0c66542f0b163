//! The tile sizes of `gemm.wgsl`, and how a product is shared out among workgroups.

use super::gpu::Launch;

/// Multiprocessors that a launch should fill, with two workgroups each when its depth is split.
const MULTIPROCESSORS: usize = 100;
/// The kernel's step along the depth.
const STEP: usize = 16;
/// A shallower split costs more in partial sums than it gains.
const MIN_SPLIT_DEPTH: usize = 64;
/// Bounds the rounding error of one sum, and keeps loops within lavapipe's limit.
const MAX_SPLIT_DEPTH: usize = 16384;

#[derive(Clone, Copy)]
pub struct Tile {
    /// The variant that splits the depth to fill the device, and the one that does not.
    names: [&'static str; 2],
    pub rows: usize,
    pub columns: usize,
}

pub const SQUARE: Tile = Tile { names: ["64x64", "64x64 unsplit"], rows: 64, columns: 64 };
const NARROW: Tile = Tile { names: ["128x32", "128x32 unsplit"], rows: 128, columns: 32 };
const TILES: [Tile; 4] = [
    Tile { names: ["128x128", "128x128 unsplit"], rows: 128, columns: 128 },
    Tile { names: ["128x64", "128x64 unsplit"], rows: 128, columns: 64 },
    SQUARE,
    NARROW,
];

impl Tile {
    pub fn count(&self, rows: usize, columns: usize) -> usize {
        rows.div_ceil(self.rows) * columns.div_ceil(self.columns)
    }

    pub fn specialise<'a>(&self, launch: &'a mut Launch) -> &'a mut Launch {
        launch.constant("TILE_ROWS", self.rows).constant("TILE_COLUMNS", self.columns)
    }
}

/// The sizes of `copies` products that share a launch.
#[derive(Clone, Copy)]
pub struct Product {
    pub rows: usize,
    pub columns: usize,
    pub depth: usize,
    pub copies: usize,
    /// Whether a channel count is not a multiple of 4. Only first and last layers are, so they get one tile size.
    pub ragged: bool,
}

#[derive(Clone, Copy)]
pub struct Tiling {
    pub tile: Tile,
    pub splits: usize,
    pub split_depth: usize,
}

impl Product {
    pub fn variants(&self) -> Vec<&'static str> {
        let names = |tile: &Tile| {
            let differ = self.split(*tile, true).splits != self.split(*tile, false).splits;
            tile.names.into_iter().take(1 + usize::from(differ))
        };
        let names: Vec<_> = self.tiles().iter().flat_map(names).collect();
        if names.len() > 1 { names } else { Vec::new() }
    }

    pub fn tiling(&self, variant: Option<&str>) -> Tiling {
        let named = self.tiles().iter().find_map(|tile| {
            tile.names
                .iter()
                .position(|name| Some(*name) == variant)
                .map(|index| self.split(*tile, index == 0))
        });
        let cheapest = self.tiles().iter().min_by_key(|tile| self.cost(tile)).expect("there are tiles");
        named.unwrap_or_else(|| self.split(*cheapest, true))
    }

    fn tiles(&self) -> &'static [Tile] {
        if self.ragged { &[NARROW] } else { &TILES }
    }

    fn groups(&self, tile: &Tile) -> usize {
        self.copies * tile.count(self.rows, self.columns)
    }

    /// A guess for untuned devices. A tile pays for its area in multiply-adds and for its edges in loads, and
    /// idle multiprocessors cost as much as busy ones. Only deep splits count, as partial sums are not free.
    fn cost(&self, tile: &Tile) -> usize {
        let splits = (self.depth / (16 * MIN_SPLIT_DEPTH)).max(1);
        let per_tile = tile.rows * tile.columns + 32 * (tile.rows + tile.columns);
        per_tile * (self.groups(tile) * splits).max(MULTIPROCESSORS)
    }

    fn split(&self, tile: Tile, fill: bool) -> Tiling {
        let groups = self.groups(&tile);
        let wanted = if fill && groups < MULTIPROCESSORS { 2 * MULTIPROCESSORS / groups } else { 1 };
        let splits = wanted.min(self.depth / MIN_SPLIT_DEPTH).max(self.depth.div_ceil(MAX_SPLIT_DEPTH));
        let split_depth = self.depth.div_ceil(splits).next_multiple_of(STEP);
        Tiling { tile, splits: self.depth.div_ceil(split_depth), split_depth }
    }
}
