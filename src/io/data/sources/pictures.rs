//! Images that are decoded one by one: files in a folder or an archive, and the pages of TIFF stacks.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::survey::{Candidate, Files, Item, Look};
use crate::config::ArrayLayout;
use crate::io::array::Element;
use crate::io::data::fit::fit_image;
use crate::io::data::labels::{self, Examples, Labels};
use crate::io::data::reading::{Reading, Rules};
use crate::io::data::scale::Scale;
use crate::io::data::scaling::{BYTE_RANGE, Numbers};
use crate::io::data::source::{Loaded, Source, Traits, checksum};
use crate::io::data::statistics::Statistics;
use crate::io::picture::{Alpha, NotFinite, Raster, Unsupported};
use crate::io::tree::Tree;
use crate::runtime::Shape;
use crate::schema::align::Keys;

/// This many files that cannot be read are named, each in a warning of its own.
const BAD_FILES_NAMED: usize = 20;

/// How wide a picture's samples are.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Depth {
    Byte,
    Word,
    /// Floats, and integers that have no natural white.
    Wide,
}

impl Depth {
    fn of(element: Element) -> Self {
        match element {
            Element::U8 => Self::Byte,
            Element::U16 => Self::Word,
            _ => Self::Wide,
        }
    }
}

/// A scale for the pictures of `from_depth` and wider. The others run from 0 to their format's white.
struct Override {
    scale: Scale,
    from_depth: Depth,
}

struct Pictures {
    files: Files,
    items: Vec<Item>,
    scale: Option<Override>,
    traits: Traits,
    /// It covers the start of every file, and the whole of those in the survey.
    checksum: u32,
}

/// `found` gives the labels that came with the pictures, and is not asked if the user names others. It is told
/// which of the `candidates` each example is from.
pub fn load(
    tree: &Arc<Tree>,
    candidates: &[Candidate],
    has_file_names: bool,
    reading: &Reading,
    found: impl FnOnce(&Examples, &[usize]) -> Result<Option<Labels>>,
) -> Result<Loaded> {
    if reading.settings.layout != ArrayLayout::Auto && reading.is_free() {
        reading.warn(format!("the layout {} has no effect on pictures", reading.settings.layout));
    }
    let (files, mut items) = Files::list(tree, candidates, reading)?;
    let Findings { looks, corrupt, gaps } = examine(&files, &items, reading)?;

    // Labels are given for all the files, so they are found before the bad ones are left out.
    let name_of = |item: &Item| tree.entries[item.candidate.entry].name.to_string_lossy().into_owned();
    let names: Option<Vec<String>> = has_file_names.then(|| items.iter().map(name_of).collect());
    let examples =
        Examples { count: items.len(), names: names.as_deref(), root: &tree.path, keys: &Keys::default() };
    let mut labels = match labels::named_by_user(&examples, reading)? {
        None => found(&examples, &items.iter().map(|item| item.file).collect::<Vec<_>>())?,
        named => named,
    };
    close_gaps(&mut items, &gaps);
    if let Some(labels) = &mut labels {
        close_gaps(&mut labels.values, &gaps);
    }

    let first = &looks[0];
    let scale = choose_scale(&looks, reading)?;
    let is_quantized = is_quantized(&looks, scale.as_ref());
    if let Some(other) = looks.iter().find(|look| look.white != first.white) {
        // One range is recorded for the whole data set.
        ensure!(
            is_quantized || scale.is_some(),
            "white is {} in some of its pictures and {} in others{}",
            first.white,
            other.white,
            reading.ways(&["save all at one depth", "give all one scale with <data.value_range=LOW,HIGH>"])
        );
    }
    let is_normalized = scale.as_ref().is_some_and(|chosen| chosen.scale.is_normalized());
    let most_bands = looks.iter().map(|look| look.bands).max().unwrap_or(1);
    let is_grey_or_color = looks.iter().all(|look| look.bands <= 3 || look.is_rgb);
    let channels = if looks.iter().all(|look| look.bands == most_bands) && (most_bands != 3 || is_normalized)
    {
        most_bands
    } else {
        ensure!(
            is_grey_or_color,
            "its pictures have different numbers of bands, up to {most_bands}; keep one kind"
        );
        if looks.iter().any(|look| !matches!(look.bands, 1 | 3)) {
            reading.warn("only some pictures have bands beyond grey or RGB, so those bands are dropped");
        }
        if looks.iter().any(|look| look.is_colored || (look.bands == 3 && !look.is_rgb)) { 3 } else { 1 }
    };
    let size = looks.iter().all(|look| look.size == first.size).then_some(first.size);
    let traits = Traits {
        count: items.len(),
        size,
        center_crop: reading.center_crop(size),
        channels,
        is_grey_or_color: is_grey_or_color && !is_normalized,
        layout: ArrayLayout::Auto,
        is_complex: false,
        columns: Vec::new(),
        scale: match &scale {
            _ if is_quantized => Scale::Range(BYTE_RANGE),
            Some(chosen) => chosen.scale.clone(),
            None => Scale::Range([0.0, first.white]),
        },
        table: None,
        levels: Vec::new(),
        keys: Arc::default(),
        is_quantized,
        is_pictures: true,
        has_file_names: has_file_names
            && items.iter().all(|item| item.page.is_none())
            && !name_of(&items[0]).is_empty(),
        stored_type: match is_quantized || looks.iter().all(|look| look.element == Element::U8) {
            true => "8-bit pictures".into(),
            false => "pictures of more than 8 bits".into(),
        },
        corrupt,
        gaps,
    };
    let starts =
        items.iter().filter(|item| item.candidate.format.is_some()).map(|item| item.candidate.checksum);
    let checksum = checksum(starts.chain(looks.iter().map(|look| look.checksum)).map(u32::to_le_bytes));
    Ok(Loaded { source: Arc::new(Pictures { files, items, scale, traits, checksum }), labels })
}

struct Findings {
    /// There is at least one.
    looks: Vec<Look>,
    corrupt: Vec<String>,
    gaps: Vec<usize>,
}

fn examine(files: &Files, items: &[Item], reading: &Reading) -> Result<Findings> {
    let measures_bytes = reading.trained_scale().is_some() || Scale::stated_in(&reading.settings).is_some();
    let mut findings = Findings { looks: Vec::new(), corrupt: Vec::new(), gaps: Vec::new() };
    let mut first_cause = None;
    for (place, outcome) in files.survey(items, measures_bytes) {
        let name = || files.describe(items[place]);
        let error = match outcome {
            Ok(look) => {
                if look.is_animated {
                    reading.pass_over("animations beyond their first frame", name());
                }
                findings.looks.push(look);
                continue;
            }
            Err(error) if items.len() == 1 && files.tree.entries[0].name.as_os_str().is_empty() => {
                return Err(error);
            }
            Err(error) if error.is::<NotFinite>() => return Err(error.context(format!("in {}", name()))),
            Err(error) => error,
        };
        let cause = format!("{}: {error:#}", name());
        let is_corrupt = !error.is::<Unsupported>();
        if findings.gaps.len() < BAD_FILES_NAMED {
            reading
                .warn(format!("leaving out the {}image {cause}", if is_corrupt { "corrupt " } else { "" }));
        }
        first_cause.get_or_insert_with(|| cause.clone());
        findings.gaps.push(place);
        match is_corrupt {
            true => findings.corrupt.push(cause),
            false => reading.pass_over("pictures of a kind that is not read", name()),
        }
    }
    if findings.looks.is_empty() {
        bail!(
            "none of its pictures can be read; the first is {}",
            first_cause.as_deref().unwrap_or("missing")
        );
    }
    if !findings.corrupt.is_empty() {
        reading.warn(format!(
            "{} of {} images are corrupt and left out",
            findings.corrupt.len(),
            items.len()
        ));
    }
    Ok(findings)
}

/// Removes the items at the rising indices `gaps`.
fn close_gaps<T>(items: &mut Vec<T>, gaps: &[usize]) {
    let mut places = 0..;
    items.retain(|_| places.next().is_some_and(|place| gaps.binary_search(&place).is_err()));
}

/// The scale that takes the place of the formats' own black and white, if one does.
fn choose_scale(looks: &[Look], reading: &Reading) -> Result<Option<Override>> {
    let has = |depth: Depth| looks.iter().any(|look| Depth::of(look.element) == depth);
    let has_deep = has(Depth::Word) || has(Depth::Wide);
    let is_stated = Scale::stated_in(&reading.settings).is_some();
    let is_8_bit = has(Depth::Byte) || !looks.iter().any(|look| look.is_deep);
    let from_depth = if !has_deep && reading.rules != Rules::Format1 {
        Depth::Byte
    } else if is_stated || (!is_8_bit && reading.trained_scale().is_some()) {
        Depth::Word
    } else {
        Depth::Wide
    };
    let scaled: Vec<&Look> = looks.iter().filter(|look| Depth::of(look.element) >= from_depth).collect();
    let Some(widest) = scaled.iter().max_by_key(|look| look.bands).filter(|look| look.statistics.is_some())
    else {
        warn_if_dark(looks, reading);
        return Ok(None);
    };
    let mut statistics = Statistics::new(widest.bands);
    scaled.iter().filter_map(|look| look.statistics.as_ref()).for_each(|more| statistics.merge(more));
    let numbers = Numbers {
        element: widest.element,
        statistics: &statistics,
        are_intensities: true,
        may_be_normalized: scaled.len() == looks.len() && looks.iter().all(|look| look.bands == widest.bands),
        are_on_levels: &|_| Ok(false),
    };
    if from_depth == Depth::Byte
        && !is_stated
        && !reading.trained_scale().is_some_and(|scale| numbers.are_bytes_within(scale))
    {
        if reading.trained_scale().is_some_and(Scale::is_normalized) {
            reading.warn(
                "8-bit pictures have no units: black and white are taken as \
                 two deviations from the model's mean",
            );
        }
        return Ok(None);
    }
    if is_stated && has_deep && has(Depth::Byte) {
        reading
            .note("the range applies to the pictures of more than 8 bits, and the 8-bit ones keep their own");
    }
    Ok(Some(Override { scale: numbers.scale(reading)?, from_depth }))
}

/// Instruments often store 12 bits in 16.
fn warn_if_dark(looks: &[Look], reading: &Reading) {
    let share_of_white =
        |look: &Look| look.statistics.as_ref().map_or(1.0, |found| found.extremes()[1] / look.white);
    let brightest = looks.iter().map(share_of_white).fold(0.0, f64::max);
    if brightest < 0.25 {
        let way = reading.ways(&["<data.value_range=LOW,HIGH> names black and white"]);
        reading.warn(format!("the brightest pixel is {:.1}% of white{way}", 100.0 * brightest));
    }
}

fn is_quantized(looks: &[Look], scale: Option<&Override>) -> bool {
    match scale {
        Some(Override { scale, from_depth: Depth::Byte }) => *scale == Scale::Range(BYTE_RANGE),
        // A few deep pictures among 8-bit ones are rounded to match the rest.
        _ if looks.iter().any(|look| look.element == Element::U8) => true,
        Some(_) => false,
        None => !looks.iter().any(|look| look.is_deep),
    }
}

impl Pictures {
    /// Puts a row of stored samples on the scale of images, with straight opacity.
    fn scale_row(&self, raster: &Raster, row: &mut [f32]) {
        let white = raster.white();
        let chosen = self.scale.as_ref().filter(|chosen| Depth::of(raster.element()) >= chosen.from_depth);
        if chosen.is_none() && raster.alpha != Alpha::Premultiplied {
            return row.iter_mut().for_each(|value| *value = (*value / white).clamp(0.0, 1.0));
        }
        for pixel in row.chunks_exact_mut(raster.depth()) {
            let (bands, opacity) = pixel.split_at_mut(raster.bands);
            if let [opacity] = opacity {
                *opacity = (*opacity / white).clamp(0.0, 1.0);
                if raster.alpha == Alpha::Premultiplied && *opacity > 0.0 {
                    bands.iter_mut().for_each(|value| *value /= *opacity);
                }
            }
            for (band, value) in bands.iter_mut().enumerate() {
                *value = match chosen.map(|chosen| &chosen.scale) {
                    None => (*value / white).clamp(0.0, 1.0),
                    Some(&Scale::Range([low, high])) => {
                        ((*value - low as f32) / (high as f32 - low as f32)).clamp(0.0, 1.0)
                    }
                    Some(normalized) => normalized.apply((*value).into(), band),
                };
            }
        }
    }
}

impl Source for Pictures {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>> {
        let raster = self.files.decode(self.items[index])?;
        let converts = self.traits.is_grey_or_color && (raster.is_rgb || raster.bands <= 3);
        ensure!(
            raster.bands == shape.c || (converts && matches!(shape.c, 1 | 3)),
            "it has {} bands, and the others have {}",
            raster.bands,
            shape.c
        );
        let stored = Shape::new(1, raster.height, raster.width, raster.depth());
        Ok(fit_image(stored, raster.alpha != Alpha::None, shape, &self.traits, |y, row| {
            raster.read_row(y, row);
            self.scale_row(&raster, row);
        }))
    }

    fn stored_size(&self, index: usize) -> Result<[usize; 2]> {
        self.files.decode(self.items[index]).map(|raster| [raster.height, raster.width])
    }

    fn name(&self, index: usize) -> String {
        let Item { candidate, page, .. } = self.items[index];
        let tree = &self.files.tree;
        let name = Some(tree.entries[candidate.entry].name.as_os_str()).filter(|name| !name.is_empty());
        let name = name.or(tree.path.file_name()).unwrap_or_default().display();
        page.map_or_else(|| name.to_string(), |page| format!("{name}[{}]", page.number))
    }

    fn checksum(&self) -> u32 {
        self.checksum
    }
}
