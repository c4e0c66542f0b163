//! The tile sizes of `gemm.wgsl`, and how a product is shared out among workgroups.

use super::gpu::{Builder, Launch};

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
    /// The variant that splits the depth where that fills the device.
    name: &'static str,
    unsplit_name: &'static str,
    pub rows: usize,
    pub columns: usize,
}

pub const SQUARE: Tile = Tile { name: "64x64", unsplit_name: "64x64 unsplit", rows: 64, columns: 64 };
const NARROW: Tile = Tile { name: "128x32", unsplit_name: "128x32 unsplit", rows: 128, columns: 32 };
const TILES: [Tile; 4] = [
    Tile { name: "128x128", unsplit_name: "128x128 unsplit", rows: 128, columns: 128 },
    Tile { name: "128x64", unsplit_name: "128x64 unsplit", rows: 128, columns: 64 },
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
    /// The variants that differ, for one of `group_size` products that run at once.
    pub fn variants(&self, group_size: usize) -> Vec<&'static str> {
        let all = self.times(group_size);
        let mut names = Vec::new();
        for &tile in self.tiles() {
            names.push(tile.name);
            if all.split(tile, true).splits != all.split(tile, false).splits {
                names.push(tile.unsplit_name);
            }
        }
        if names.len() > 1 { names } else { Vec::new() }
    }

    pub fn tiling(&self, b: &mut Builder) -> Tiling {
        let all = self.times(b.group_size());
        let is_named = |tile: &&Tile| [Some(tile.name), Some(tile.unsplit_name)].contains(&b.variant());
        let cheapest = self.tiles().iter().min_by_key(|tile| all.cost(tile)).expect("there are tiles");
        let tile = *self.tiles().iter().find(is_named).unwrap_or(cheapest);
        b.share_variant(tile.name);
        all.split(tile, b.variant() != Some(tile.unsplit_name))
    }

    fn times(&self, count: usize) -> Self {
        Self { copies: self.copies * count, ..*self }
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
