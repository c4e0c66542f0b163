//! 3×3 convolutions and their gradients, as launches of `winograd.wgsl`.

use super::gpu::{Builder, Grid, Launch};
use super::limits::Limits;
use super::pixelwise::{Pixelwise, is_ragged};
use super::profile::{Profile, Winograd};
use super::tiles::Tile;
use crate::runtime::op::{ConvWeightGrad, Kernel, Window};
use crate::runtime::{Dtype, Shape, Tensor};

pub const VARIANT: &str = "winograd";
/// The points of a transformed tile, and the side of a tile of output.
const PLANES: usize = 36;
const SIDE: usize = 4;
/// The most tiles that one workgroup of a weight gradient sums, since the last transform magnifies their rounding.
const MAX_SPLIT_TILES: usize = 1024;
/// A shallower split costs more in partial sums than it gains.
const MIN_SPLIT_TILES: usize = 64;
/// Transformed activations are 2.25 times the size of the originals, in `f32`. Past this, they are not worth it.
const MAX_SCRATCH_BYTES: u64 = 1 << 30;

/// A product from `x` to `y`, whose pixels are cut into tiles. For the input's gradient, `x` is `dy`.
#[derive(Clone, Copy)]
pub struct Shapes {
    x: Shape,
    y: Shape,
    /// The tiles in each split of a weight gradient.
    split_tiles: usize,
}

impl Shapes {
    pub fn of(x: Tensor, weight: Tensor, y: Tensor, window: Window, limits: &Limits) -> Option<Self> {
        let is_plain = window.stride == 1 && window.dilation == 1 && !is_ragged(weight);
        let shapes = Self { x: x.shape, y: y.shape, split_tiles: MAX_SPLIT_TILES }.filling(&limits.profile);
        (is_plain && Kernel::of(weight.shape) == Kernel { height: 3, width: 3 } && shapes.fits(limits))
            .then_some(shapes)
    }

    /// Shortens the splits until a weight gradient has a workgroup for each core.
    fn filling(self, profile: &Profile) -> Self {
        let groups = PLANES * Tile::widest(profile).count(self.x.c, self.y.c);
        let even = self.tiles() / profile.cores.div_ceil(groups);
        Self { split_tiles: even.clamp(MIN_SPLIT_TILES, MAX_SPLIT_TILES).next_multiple_of(4), ..self }
    }

    /// A dispatch binds one image's planes, or one split's, with room to straddle two. It binds all the partial sums.
    fn fits(&self, limits: &Limits) -> bool {
        let bytes = |values: usize| 4 * (PLANES * values) as u64;
        let widest = self.x.c.max(self.y.c);
        let bound_tiles = self.tiles_per_image().max(self.tiles().min(self.split_tiles));
        let partials = bytes(self.splits() * self.pairs());
        let scratch = bytes(self.tiles() * (self.x.c + self.y.c)) + partials;
        2 * bytes(bound_tiles * widest).max(partials) <= limits.binding_bytes
            && scratch <= MAX_SCRATCH_BYTES.min(limits.buffer_bytes / 2)
    }

    /// The transforms are bound by memory, so the products must be deep, and many tiles must share the weights' one.
    pub fn pays(&self, profile: &Profile) -> bool {
        let is_deep = self.x.c.min(self.y.c) >= 128;
        let has_many_tiles = self.tiles() >= 2 * self.x.c.max(self.y.c);
        let fills_its_tiles = 2 * SIDE * SIDE * self.tiles_per_image() <= 3 * self.y.pixels();
        match profile.winograd {
            Winograd::Never => false,
            Winograd::WherePays => is_deep && has_many_tiles && fills_its_tiles && !profile.is_cooperative,
            Winograd::Always => true,
        }
    }

    fn tiles_per_image(&self) -> usize {
        self.y.h.div_ceil(SIDE) * self.y.w.div_ceil(SIDE)
    }

    fn tiles(&self) -> usize {
        self.y.n * self.tiles_per_image()
    }

    fn splits(&self) -> usize {
        self.tiles().div_ceil(self.split_tiles)
    }

    /// The pairs of an input and an output channel.
    fn pairs(&self) -> usize {
        self.x.c * self.y.c
    }

    fn planes(&self, b: &mut Builder, channels: usize) -> Tensor {
        b.scratch([self.y.n, self.tiles_per_image(), PLANES, channels], Dtype::F32)
    }

    /// A launch with a thread for each channel of each tile of `image`.
    fn over_tiles<'a>(&self, b: &'a mut Builder, kernel: &'static str, image: Shape) -> &'a mut Launch {
        b.launch(kernel, Grid::items(image.n, self.tiles_per_image() * image.c, 1))
            .uint("tile_count", self.tiles())
            .uint("tiles_down", self.y.h.div_ceil(SIDE))
            .uint("tiles_across", self.y.w.div_ceil(SIDE))
            .uint("height", image.h)
            .uint("width", image.w)
            .uint("channels", image.c)
    }

    /// The planes of an input under `window`, or with none those of an output's gradient.
    fn transform(&self, b: &mut Builder, x: Tensor, window: Option<Window>) -> Tensor {
        let planes = self.planes(b, x.shape.c);
        self.over_tiles(b, "winograd_input", x.shape)
            .constant("GRADIENT", window.is_none().into())
            .swept("x", x)
            .swept("planes", planes)
            .uint("pad_top", window.map_or(0, |window| window.pad_top))
            .uint("pad_left", window.map_or(0, |window| window.pad_left));
        planes
    }

    pub fn convolve(&self, b: &mut Builder, op: &Pixelwise, profile: &Profile) {
        let mut window = op.conv.window;
        if op.transposed {
            // The input's gradient is a convolution with the flipped kernel, and the rest of a full padding.
            window = Window { pad_top: 2 - window.pad_top, pad_left: 2 - window.pad_left, ..window };
        }
        let x = self.transform(b, op.conv.x, Some(window));
        let weight = b.scratch(Shape::rows(PLANES, self.pairs()), Dtype::F32);
        b.launch("winograd_weights", Grid::items(1, self.pairs(), 1))
            .whole("weight", op.conv.weight)
            .whole("planes", weight)
            .uint("count", self.pairs())
            .flag("flipped", op.transposed);

        let y = self.planes(b, self.y.c);
        let tile = Tile::widest(profile);
        let across = PLANES * self.y.c.div_ceil(tile.columns);
        let grid = Grid { rows_per_group: tile.rows, ..Grid::each(self.tiles(), across) };
        tile.specialise(b.launch("winograd_product", grid))
            .constant("TRANSPOSED", op.transposed.into())
            .swept("x", x)
            .whole("weight", weight)
            .swept("y", y)
            .uint("rows", self.tiles())
            .uint("columns", self.y.c)
            .uint("depth", self.x.c)
            .uint("split_depth", self.x.c);

        let output = self.over_tiles(b, "winograd_output", self.y).swept("planes", y);
        op.epilogue_scalars(op.epilogue_buffers(output, true));
    }

    pub fn weight_grad(&self, b: &mut Builder, op: &ConvWeightGrad, profile: &Profile) {
        let x = self.transform(b, op.x, Some(op.window));
        let dy = self.transform(b, op.dy, None);
        let partials = b.scratch([self.splits(), 1, PLANES, self.pairs()], Dtype::F32);
        let tile = Tile::widest(profile);
        let across = PLANES * tile.count(self.x.c, self.y.c);
        let grid = Grid { rows_per_group: self.split_tiles, ..Grid::each(self.tiles(), across) };
        tile.specialise(b.launch("winograd_weight_product", grid))
            .swept("x", x)
            .swept("dy", dy)
            .whole("partials", partials)
            .uint("rows", self.x.c)
            .uint("columns", self.y.c)
            .uint("depth", self.tiles())
            .uint("split_depth", self.split_tiles);
        b.launch("winograd_weight_finish", Grid::items(1, self.pairs(), 1))
            .whole("partials", partials)
            .whole("dweight", op.dweight)
            .uint("count", self.pairs())
            .uint("splits", self.splits())
            .float("scale", op.scale)
            .flag("accumulate", op.accumulate);
    }
}
