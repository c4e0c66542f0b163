//! The tiles of `gemm.wgsl` and `cooperative.wgsl`, and how a product is shared out among workgroups.

use super::gpu::{Builder, Launch};
use super::profile::Profile;

/// The kernel's step along the depth.
const STEP: usize = 16;
/// A shallower split costs more in partial sums than it gains.
const MIN_SPLIT_DEPTH: usize = 64;
/// Bounds the rounding error of one sum, and keeps loops within lavapipe's limit.
const MAX_SPLIT_DEPTH: usize = 16384;
/// Fetching a factor costs about this many multiply-adds, by the instructions of the M1's main loops.
const FETCH_COST: usize = 16;

#[derive(Clone, Copy)]
pub struct Tile {
    /// The variant that splits the depth where that fills the device.
    name: &'static str,
    unsplit_name: &'static str,
    pub rows: usize,
    pub columns: usize,
    /// The 4×4 blocks of one thread, down and across.
    row_blocks: usize,
    column_blocks: usize,
    pub is_cooperative: bool,
}

macro_rules! tile {
    ($rows:literal x $columns:literal, $row_blocks:literal x $column_blocks:literal) => {
        Tile {
            name: concat!($rows, "x", $columns),
            unsplit_name: concat!($rows, "x", $columns, " unsplit"),
            rows: $rows,
            columns: $columns,
            row_blocks: $row_blocks,
            column_blocks: $column_blocks,
            is_cooperative: false,
        }
    };
}

/// Its 64 sums a thread spill where registers are few.
const LARGEST: Tile = tile!(128 x 128, 2 x 2);
const TALL: Tile = tile!(128 x 64, 2 x 1);
pub const SQUARE: Tile = tile!(64 x 64, 1 x 1);
const NARROW: Tile = tile!(128 x 32, 2 x 1);
const NARROWEST: Tile = tile!(128 x 16, 1 x 1);
/// These two divide the rows of a 3×3 weight gradient, which are nine times its channels.
const SHORT_NARROW: Tile = tile!(96 x 32, 2 x 1);
const SHORT_NARROWEST: Tile = tile!(48 x 16, 1 x 1);
/// Fetching single elements takes the registers of the second block.
const RAGGED: Tile = tile!(128 x 32, 1 x 1);
const COOPERATIVE: Tile =
    Tile { name: "cooperative", unsplit_name: "cooperative unsplit", is_cooperative: true, ..SQUARE };

impl Tile {
    /// The widest tile that does not spill.
    pub fn widest(profile: &Profile) -> Self {
        if profile.has_few_registers { TALL } else { LARGEST }
    }

    pub fn count(&self, rows: usize, columns: usize) -> usize {
        rows.div_ceil(self.rows) * columns.div_ceil(self.columns)
    }

    pub fn specialise<'a>(&self, launch: &'a mut Launch) -> &'a mut Launch {
        launch.constant("TILE_ROWS", self.rows).constant("TILE_COLUMNS", self.columns);
        if self.is_cooperative {
            return launch;
        }
        let threads = self.rows / (4 * self.row_blocks) * self.columns / (4 * self.column_blocks);
        launch
            .constant("ROW_BLOCKS", self.row_blocks)
            .constant("COLUMN_BLOCKS", self.column_blocks)
            .constant("WORKGROUP", threads)
    }

    /// One step along the depth, in multiply-adds. Cooperative matrices are taken to be thrice as fast.
    fn cost(&self) -> usize {
        let cost = self.rows * self.columns + FETCH_COST * (self.rows + self.columns);
        if self.is_cooperative { cost / 3 } else { cost }
    }
}

/// The sizes of `copies` products that share a launch.
#[derive(Clone, Copy)]
pub struct Product {
    pub rows: usize,
    pub columns: usize,
    pub depth: usize,
    pub copies: usize,
    /// Whether a channel count is not a multiple of 4. Only first and last layers are, so they get one tile.
    pub ragged: bool,
    pub is_weight_grad: bool,
}

#[derive(Clone, Copy)]
pub struct Tiling {
    pub tile: Tile,
    pub splits: usize,
    pub split_depth: usize,
}

impl Product {
    /// The variants that differ, for one of `group_size` products that run at once.
    pub fn variants(&self, profile: &Profile, group_size: usize) -> Vec<&'static str> {
        let all = self.times(group_size);
        let mut names = Vec::new();
        for tile in self.tiles(profile, group_size) {
            names.push(tile.name);
            if all.split(tile, profile.cores).splits != all.split(tile, 0).splits {
                names.push(tile.unsplit_name);
            }
        }
        if names.len() > 1 { names } else { Vec::new() }
    }

    pub fn tiling(&self, profile: &Profile, b: &mut Builder) -> Tiling {
        let all = self.times(b.group_size());
        let rank = |tile: &Tile| {
            let is_named = [Some(tile.name), Some(tile.unsplit_name)].contains(&b.variant());
            (!is_named, all.cost(tile, profile.cores))
        };
        let tile = self.tiles(profile, b.group_size()).into_iter().min_by_key(rank).expect("there are tiles");
        b.share_variant(tile.name);
        all.split(tile, if b.variant() == Some(tile.unsplit_name) { 0 } else { profile.cores })
    }

    fn times(&self, count: usize) -> Self {
        Self { copies: self.copies * count, ..*self }
    }

    /// The members of a group are offered the same tiles whatever their widths, so that they can share one.
    fn tiles(&self, profile: &Profile, group_size: usize) -> Vec<Tile> {
        let narrowest = if self.is_weight_grad { SHORT_NARROWEST } else { NARROWEST };
        if self.ragged {
            return vec![if self.columns <= narrowest.columns { narrowest } else { RAGGED }];
        }
        let is_alone = group_size == 1;
        // A group's arguments take registers too.
        let has_two_blocks = is_alone || !profile.has_few_registers;
        let offers = [
            (COOPERATIVE, profile.is_cooperative),
            (LARGEST, !profile.has_few_registers),
            (TALL, has_two_blocks),
            (SQUARE, true),
            (NARROW, has_two_blocks),
            (SHORT_NARROW, is_alone && self.is_weight_grad && self.columns < SQUARE.columns),
            (narrowest, is_alone && self.columns < SQUARE.columns),
        ];
        offers.into_iter().filter_map(|(tile, is_offered)| is_offered.then_some(tile)).collect()
    }

    fn groups(&self, tile: &Tile) -> usize {
        self.copies * tile.count(self.rows, self.columns)
    }

    /// A guess for untuned devices, in which idle cores cost as much as busy ones. Only deep splits count, as partial
    /// sums are not free.
    fn cost(&self, tile: &Tile, cores: usize) -> usize {
        let splits = (self.depth / (16 * MIN_SPLIT_DEPTH)).max(1);
        tile.cost() * (self.groups(tile) * splits).max(cores)
    }

    /// Splits the depth to fill `cores`, and in any case to keep sums short.
    fn split(&self, tile: Tile, cores: usize) -> Tiling {
        let groups = self.groups(&tile);
        let wanted = if groups < cores { 2 * cores / groups } else { 1 };
        let splits = wanted.min(self.depth / MIN_SPLIT_DEPTH).max(self.depth.div_ceil(MAX_SPLIT_DEPTH));
        let split_depth = self.depth.div_ceil(splits).next_multiple_of(STEP);
        Tiling { tile, splits: self.depth.div_ceil(split_depth), split_depth }
    }
}
