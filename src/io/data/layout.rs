//! Which axes of an array are images, rows, columns and channels.

use anyhow::{Result, bail, ensure};

use crate::config::ArrayLayout;
use crate::io::limits::MAX_PIXELS;
use crate::runtime::Shape;

/// The shape of the images in an array with these `sides`, and whether each channel is a plane of its own.
pub fn resolve(sides: &[usize], layout: ArrayLayout) -> Result<(Shape, bool)> {
    let layout = if layout == ArrayLayout::Auto { guess(sides)? } else { layout };
    let (shape, planar) = match (layout, sides) {
        (ArrayLayout::Nhw | ArrayLayout::Hwc, &[h, w]) => (Shape::new(1, h, w, 1), false),
        (ArrayLayout::Nhw, &[n, h, w]) => (Shape::new(n, h, w, 1), false),
        (ArrayLayout::Hwc, &[h, w, c]) => (Shape::new(1, h, w, c), false),
        (ArrayLayout::Nhwc, &[n, h, w, c]) => (Shape::new(n, h, w, c), false),
        (ArrayLayout::Nchw, &[n, c, h, w]) => (Shape::new(n, h, w, c), true),
        _ => bail!("its shape {sides:?} does not fit --layout {}", format!("{layout:?}").to_lowercase()),
    };
    let values = shape.per_image();
    ensure!(values as u64 <= MAX_PIXELS, "each image has {values} values, over the limit of {MAX_PIXELS}");
    Ok((shape, planar))
}

fn guess(sides: &[usize]) -> Result<ArrayLayout> {
    let is_square = |values: usize| values.isqrt().pow(2) == values;
    match *sides {
        [rows, values] if rows != values && values >= 784 && (is_square(values) || is_square(3 * values)) => {
            bail!(
                "its shape {sides:?} looks like flattened images; reshape it to [images, height, width], \
             or pass --layout hwc if it is one image"
            )
        }
        [_, _] => Ok(ArrayLayout::Nhw),
        [_, (5..), 1 | 3] => Ok(ArrayLayout::Hwc),
        [_, (5..), 2 | 4] => bail!(
            "its shape {sides:?} could be one image or many narrow ones; pass --layout hwc or --layout nhw"
        ),
        [_, _, _] => Ok(ArrayLayout::Nhw),
        [_, first, middle, last] => {
            // Signs that an axis holds channels, the strongest first, given the two that would be the size.
            let signs = |channels: usize, [h, w]: [usize; 2]| {
                [channels <= 4, matches!(channels, 1 | 3), h == w && channels < h]
            };
            match signs(first, [middle, last]).cmp(&signs(last, [first, middle])) {
                std::cmp::Ordering::Greater => Ok(ArrayLayout::Nchw),
                std::cmp::Ordering::Less => Ok(ArrayLayout::Nhwc),
                std::cmp::Ordering::Equal => bail!(
                    "its shape {sides:?} could have the channels first or last; pass --layout nchw or --layout nhwc"
                ),
            }
        }
        [_] => bail!("its shape is {sides:?}: it may hold labels (--labels FILE), but not images"),
        _ => bail!("its shape is {sides:?}, and images need 2, 3 or 4 axes"),
    }
}
