//! Finds our tensors in an ADM or EDM file. A part's name is theirs already, and its layers' names are here.

use anyhow::Result;

use crate::convert::imported::Source;
use crate::convert::rearrangement::{QkvOrder, Rearrangement};
use crate::io::checkpoint::Group;
use crate::io::torch::{StateDict, expect_shape};
use crate::nn::{Layout, Spec};

/// Our names for the layers of a residual block.
const RESIDUAL_LAYERS: [&str; 6] = ["GroupNorm_0", "Conv_0", "Dense_0", "GroupNorm_1", "Conv_1", "Conv_2"];

/// One family's names and layouts.
pub struct Naming<'a> {
    /// In the order of [`RESIDUAL_LAYERS`].
    pub residual_layers: [&'static str; 6],
    pub attention_norm: &'static str,
    pub attention_output: &'static str,
    /// The extents of 1 that follow `[out, in]` in attention's weights.
    pub attention_kernel: &'static [usize],
    pub qkv_order: QkvOrder,
    /// The number of heads for a number of channels.
    pub heads: &'a dyn Fn(usize) -> usize,
    /// Their name for a part.
    pub part: &'a dyn Fn(&str) -> String,
    /// Their name and layout for a tensor that is in no block, where those are not ours.
    pub special: &'a dyn Fn(&str) -> Option<Origin>,
}

/// Where one of our tensors lies in their file.
pub struct Origin {
    pub name: String,
    pub layout: Layout,
    pub rearrangement: Rearrangement,
}

impl Origin {
    pub fn new(name: &str, layout: Layout) -> Self {
        Self { name: name.into(), layout, rearrangement: Rearrangement::None }
    }
}

impl Naming<'_> {
    /// Matches every tensor of ours with one of the file's, and fails if any of those is left.
    pub fn sources(&self, state: &StateDict, specs: &[Spec]) -> Result<Vec<Source>> {
        let mut unused = state.clone();
        let mut sources = Vec::new();
        for spec in specs {
            let (origin, shape) = self.origin(spec, specs);
            // Queries, keys and values share a tensor, so it may have been taken before.
            let tensor = match state.0.get(&origin.name) {
                Some(tensor) => expect_shape(&origin.name, tensor, &shape).map(|()| tensor.clone())?,
                None => unused.take(&origin.name, &shape)?,
            };
            unused.0.remove(&origin.name);
            let Origin { layout, rearrangement, .. } = origin;
            sources.push(Source { layout, rearrangement, ..Source::new(Group::Raw, spec, Some(tensor)) });
        }
        unused.expect_used_up()?;
        Ok(sources)
    }

    /// The origin, and the shape that the tensor must have there.
    fn origin(&self, spec: &Spec, specs: &[Spec]) -> (Origin, Vec<usize>) {
        let plain = |origin: Origin| {
            let shape = origin.layout.published_shape(spec.param.shape);
            (origin, shape)
        };
        if let Some(origin) = (self.special)(&spec.name) {
            return plain(origin);
        }
        let (layer, tensor) = spec.name.rsplit_once('.').unwrap_or_default();
        let is_weight = matches!(tensor, "W" | "weight");
        let tensor = if is_weight { "weight" } else { "bias" };
        let (part, inner) = layer.rsplit_once('.').unwrap_or_default();
        let name = |inner: &str| format!("{}.{inner}.{tensor}", (self.part)(part));
        let value_weight = format!("{part}.NIN_2.W");
        if !specs.iter().any(|spec| spec.name == value_weight) {
            let name = match RESIDUAL_LAYERS.iter().position(|known| *known == inner) {
                Some(index) => name(self.residual_layers[index]),
                None => format!("{}.{tensor}", (self.part)(layer)),
            };
            return plain(Origin::new(&name, spec.layout));
        }

        let channels = spec.param.shape.c;
        let layout = if is_weight { Layout::Linear } else { Layout::Vector };
        let shape = |rows: usize| match is_weight {
            true => [&[rows, channels], self.attention_kernel].concat(),
            false => vec![rows],
        };
        match ["NIN_0", "NIN_1", "NIN_2", "NIN_3"].iter().position(|known| *known == inner) {
            None => plain(Origin::new(&name(self.attention_norm), Layout::Vector)),
            Some(3) => (Origin::new(&name(self.attention_output), layout), shape(channels)),
            Some(third) => {
                let rearrangement =
                    Rearrangement::Qkv { third, heads: (self.heads)(channels), order: self.qkv_order };
                (Origin { name: name("qkv"), layout, rearrangement }, shape(3 * channels))
            }
        }
    }
}
