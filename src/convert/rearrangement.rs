//! The ways in which another program's tensor differs from ours, beyond its layout.

/// What is done to a `[out, in]` matrix, or to a vector of `out` values, as it is imported.
#[derive(Clone, Copy)]
pub enum Rearrangement {
    None,
    /// The halves of the inputs change places, as between sines first and cosines first.
    SwapInputs,
    SwapOutputs,
    /// One tensor holds the queries, the keys and the values. This takes a `third` of its rows: 0, 1 or 2.
    Qkv {
        third: usize,
        heads: usize,
        order: QkvOrder,
    },
}

/// The axes of the rows of such a tensor, outermost first.
#[derive(Clone, Copy)]
pub enum QkvOrder {
    HeadThirdChannel,
    ThirdHeadChannel,
    HeadChannelThird,
}

impl Rearrangement {
    /// `outputs` is the number of rows in the result.
    pub fn apply(self, mut values: Vec<f32>, outputs: usize) -> Vec<f32> {
        let count = values.len();
        match self {
            Self::None => {}
            Self::SwapInputs => {
                values.chunks_mut(count / outputs).for_each(|row| row.rotate_left(row.len() / 2))
            }
            Self::SwapOutputs => values.rotate_left(count / 2),
            Self::Qkv { third, heads, order } => {
                let inputs = count / (3 * outputs);
                let width = outputs / heads;
                let row = |output: usize| {
                    let head = output / width;
                    let channel = output % width;
                    let index = match order {
                        QkvOrder::HeadThirdChannel => (head * 3 + third) * width + channel,
                        QkvOrder::ThirdHeadChannel => third * outputs + output,
                        QkvOrder::HeadChannelThird => output * 3 + third,
                    };
                    &values[index * inputs..][..inputs]
                };
                return (0..outputs).flat_map(row).copied().collect();
            }
        }
        values
    }
}
