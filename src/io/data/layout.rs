//! Which axes of an array are examples, rows, columns and channels.

use std::cmp::Ordering;

use anyhow::{Result, bail, ensure};

use super::form::Kind;
use super::reading::{Reading, Rules, Subject};
use crate::config::ArrayLayout::{self, Auto, Chw, Hwc, Nchw, Ncl, Nd, Nhw, Nhwc, Nl, Nlc};
use crate::io::array::{Element, StoredArray};
use crate::io::limits::MAX_PIXELS;
use crate::runtime::Shape;

/// An axis of at most this length is taken for channels, and never for a side of an image.
const FEW: usize = 4;
/// An axis at least this long may be the length of a signal.
const LONG: usize = 16;

/// How an array holds its examples.
pub struct Axes {
    pub layout: ArrayLayout,
    /// A complex number counts as one channel here.
    pub shape: Shape,
    /// Each channel is a plane of its own.
    pub is_planar: bool,
}

/// How an array compares with the others that it is joined with.
#[derive(Clone, Copy, PartialEq)]
pub enum Company {
    Alone,
    /// All have one shape, as files of one example each do.
    Alike,
    Mixed,
}

impl Company {
    pub fn of<'a>(mut shapes: impl ExactSizeIterator<Item = &'a [usize]>) -> Self {
        let count = shapes.len();
        let first = shapes.next();
        match count {
            ..=1 => Self::Alone,
            _ if shapes.all(|shape| Some(shape) == first) => Self::Alike,
            _ => Self::Mixed,
        }
    }
}

/// The axes that the settings state, or else those that the shape speaks for.
pub fn resolve(array: &StoredArray, company: Company, reading: &Reading) -> Result<Axes> {
    match reading.settings.layout {
        Auto => given(array, choose(array, company, reading)?, reading),
        layout => given(array, layout, reading),
    }
}

pub fn given(array: &StoredArray, layout: ArrayLayout, reading: &Reading) -> Result<Axes> {
    // A vector that is as long as a model's rows is one row, and not a column.
    let width = reading
        .trained_form()
        .and_then(|form| form.table.as_ref())
        .map(|codec| codec.schema.in_arrays().count());
    let one_row = [1, width.unwrap_or(0)];
    let sides = if layout == Nd && array.shape == one_row[1..] { &one_row } else { array.shape.as_slice() };
    let Some(axes) = axes(sides, layout) else {
        bail!(
            "its shape {sides:?} does not fit the layout {layout}{}",
            reading.ways(&["set another <data.layout>"])
        )
    };
    let values = axes.shape.per_image();
    ensure!(values as u64 <= MAX_PIXELS, "each example has {values} values, over the limit of {MAX_PIXELS}");
    Ok(axes)
}

fn axes(sides: &[usize], layout: ArrayLayout) -> Option<Axes> {
    let shape = match (layout, sides) {
        (Nhw | Hwc | Chw, &[h, w]) => Shape::new(1, h, w, 1),
        (Nhw, &[n, h, w]) => Shape::new(n, h, w, 1),
        (Hwc, &[h, w, c]) | (Chw, &[c, h, w]) => Shape::new(1, h, w, c),
        (Nhwc, &[n, h, w, c]) | (Nchw, &[n, c, h, w]) => Shape::new(n, h, w, c),
        (Nhwc | Nchw, &[n, values]) => unflattened(values)?.with_n(n),
        (Nl | Ncl | Nlc, &[length]) => Shape::new(1, 1, length, 1),
        (Nl | Ncl | Nlc, &[n, length]) => Shape::new(n, 1, length, 1),
        (Nlc, &[n, length, c]) | (Ncl, &[n, c, length]) => Shape::new(n, 1, length, c),
        (Nd, &[n]) => Shape::rows(n, 1),
        (Nd, &[n, columns]) => Shape::rows(n, columns),
        _ => return None,
    };
    let layout = if matches!(layout, Ncl | Nlc) && sides.len() < 3 { Nl } else { layout };
    Some(Axes { layout, shape, is_planar: matches!(layout, Nchw | Chw | Ncl) })
}

/// The square image, in grey or in colour, that has this many values.
fn unflattened(values: usize) -> Option<Shape> {
    let square = |c: usize| Shape::new(1, (values / c).isqrt(), (values / c).isqrt(), c);
    [square(1), square(3)].into_iter().find(|shape| shape.per_image() == values)
}

fn choose(array: &StoredArray, company: Company, reading: &Reading) -> Result<ArrayLayout> {
    let sides = array.shape.as_slice();
    match (reading.trained_form(), reading.subject, sides) {
        (Some(form), _, [_, first, _]) if form.layout == Nl => Ok(if *first == 1 { Ncl } else { Nlc }),
        (Some(form), ..) if form.kind() != Kind::Images => Ok(form.layout),
        // What was unclear in training was settled then.
        (Some(form), ..) => image_layout(sides, company, reading)
            .or_else(|error| axes(sides, form.layout).map(|axes| axes.layout).ok_or(error)),
        (None, Subject::Condition { .. }, [_] | [_, _]) if company == Company::Alone => Ok(Nd),
        (None, Subject::Condition { of: layout @ (Ncl | Nlc) }, [_, _, _]) => Ok(layout),
        (None, ..) => match reading.is_free().then(|| other_layout(array, company, reading)).flatten() {
            Some(layout) => Ok(layout),
            None => image_layout(sides, company, reading),
        },
    }
}

/// The layout of a table or of signals, if the shape speaks for one. Nobody trains on a single picture.
fn other_layout(array: &StoredArray, company: Company, reading: &Reading) -> Option<ArrayLayout> {
    let sides = array.shape.as_slice();
    let is_bytes = array.element == Element::U8;
    let (layout, meaning, is_clear) = match *sides {
        [rows, values] if looks_flattened(rows, values) || (rows == values && is_bytes) => return None,
        [rows, columns] if company == Company::Alone => (Nd, "a table", rows >= FEW * columns),
        [rows, columns] if rows >= LONG * columns => (Nd, "tables", true),
        [_, 1..=FEW, (LONG..)] if company != Company::Alike && !is_one_color_image(sides) => {
            (Ncl, "signals with their channels first", true)
        }
        [count, length @ (LONG..), 1 | 3] if company != Company::Alike && count != length && !is_bytes => {
            (Nlc, "signals with their channels last", count >= FEW * length)
        }
        // Windows of a few features are long and narrow, which images of floats hardly ever are.
        [count, length @ (LONG..), features @ 2..LONG]
            if company == Company::Alone
                && array.element.is_float()
                && !array.is_complex
                && reading.rules == Rules::Current
                && length >= 3 * features
                && count > length =>
        {
            (Nlc, "signals with their channels last (nlc)", false)
        }
        _ => return None,
    };
    let ways = match layout {
        Nd => reading.ways(&[
            "<data.layout=ncl> takes each row as a signal",
            "<data.layout=hwc> each array as an image",
        ]),
        _ => reading.ways(&["<data.layout=nhw> takes it as grey images", "<data.layout=hwc> as one image"]),
    };
    let shape = if company == Company::Alone { format!("the shape {sides:?}") } else { "the arrays".into() };
    let remark = format!("taking {shape} as {meaning}{ways}");
    if is_clear {
        reading.note(remark)
    } else {
        reading.warn(remark)
    }
    Some(layout)
}

fn is_one_color_image(sides: &[usize]) -> bool {
    matches!(*sides, [1..=FEW, height, width] if height > FEW && width > FEW)
}

fn looks_flattened(rows: usize, values: usize) -> bool {
    rows != values && values >= 28 * 28 && unflattened(values).is_some()
}

fn image_layout(sides: &[usize], company: Company, reading: &Reading) -> Result<ArrayLayout> {
    let is_current = reading.rules != Rules::Format1;
    match *sides {
        [rows, values] if looks_flattened(rows, values) => bail!(
            "its shape {sides:?} looks like flattened images{}",
            reading.ways(&[
                "pass <data.layout=nhwc> if each row is a square image (nchw with the channels first)",
                "<data.layout=nd> for a table",
                "<data.layout=ncl> for signals",
                "<data.layout=hwc> for one image",
            ])
        ),
        [_, _] => {
            if reading.is_free() {
                let ways = reading.ways(&["<data.layout=nd> takes their rows as a table"]);
                reading.note(format!("taking arrays with two axes as one grey image each{ways}"));
            }
            Ok(Nhw)
        }
        [_, (5..), 1 | 3] => Ok(Hwc),
        [_, (5..), 2 | 4] => bail!(
            "its shape {sides:?} could be one image, many narrow ones, or signals{}",
            reading.ways(&["pass <data.layout=hwc>", "<data.layout=nhw>", "<data.layout=nlc>"])
        ),
        [2..=FEW, _, _] if is_current && company == Company::Alike && is_one_color_image(sides) => {
            let ways = reading.ways(&["<data.layout=nhw> takes each plane as a grey image"]);
            reading.note(format!(
                "taking each array of the shape {sides:?} as one image with its channels first{ways}"
            ));
            Ok(Chw)
        }
        [count, height, width] => {
            if count == 3 && company == Company::Alone && is_one_color_image(sides) {
                let ways = reading.ways(&["<data.layout=chw> takes it as one colour image"]);
                reading.warn(format!("taking the shape {sides:?} as three grey images{ways}"));
            } else if reading.is_free() && height.max(width) >= 8 * height.min(width) {
                let ways = reading.ways(&["<data.layout=ncl> or <data.layout=nlc> takes them as signals"]);
                reading.warn(format!("taking the arrays as grey images of {height}x{width}{ways}"));
            } else if reading.is_free() && company == Company::Alike && count <= LONG && count > 1 {
                let ways =
                    reading.ways(&["<data.layout=chw> takes each as one image with its channels first"]);
                reading
                    .note(format!("taking each array of the shape {sides:?} as {count} grey images{ways}"));
            }
            Ok(Nhw)
        }
        [_, first, middle, last] => {
            // These are the signs that an axis holds channels, the strongest first, given the other two.
            let signs = |channels: usize, [h, w]: [usize; 2]| {
                [channels <= FEW, matches!(channels, 1 | 3), h == w && channels < h]
            };
            match signs(first, [middle, last]).cmp(&signs(last, [first, middle])) {
                Ordering::Greater => Ok(Nchw),
                Ordering::Less => Ok(Nhwc),
                Ordering::Equal => bail!(
                    "its shape {sides:?} could have the channels first or last{}",
                    reading.ways(&["pass <data.layout=nchw>", "<data.layout=nhwc>"])
                ),
            }
        }
        [_] => bail!(
            "its shape is {sides:?}, which holds no images{}",
            reading.ways(&[
                "give it to <data.labels> if it holds labels",
                "pass <data.layout=nd> for one column",
                "<data.layout=ncl> for one signal"
            ])
        ),
        _ => bail!("its shape is {sides:?}, and data need 2, 3 or 4 axes"),
    }
}
