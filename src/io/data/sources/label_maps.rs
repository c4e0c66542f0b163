//! Pictures whose levels number classes. A network gets a channel for each class, since 2 is not twice 1.

use std::sync::Arc;

use anyhow::{Context, Result};

use crate::io::data::fit::fit_image;
use crate::io::data::form::Kind;
use crate::io::data::reading::{Reading, Rules, Subject};
use crate::io::data::source::{Source, Traits};
use crate::runtime::Shape;

/// Classes have levels below this. As a picture, all of them would look nearly black.
const MOST_LEVELS: usize = 64;
/// Annotation tools mark what has no class with this level.
const VOID: usize = 255;

struct LabelMaps {
    pictures: Arc<dyn Source>,
    traits: Traits,
}

/// `source` as label maps, if it is a condition whose levels are those of classes.
pub fn of(source: Arc<dyn Source>, reading: &Reading) -> Arc<dyn Source> {
    let own = source.traits();
    let may_be_maps = own.kind() == Kind::Images && own.is_quantized && own.channels == 1;
    let levels = match reading.trained_form().map_or(&reading.settings.condition_levels, |form| &form.levels)
    {
        known
            if !known.is_empty()
                && matches!(reading.subject, Subject::Condition { .. } | Subject::HeldOut { .. }) =>
        {
            known.clone()
        }
        _ if may_be_maps && is_open(reading) => levels_in(&*source).unwrap_or_default(),
        _ => Vec::new(),
    };
    if levels.is_empty() || !may_be_maps {
        return source;
    }
    if is_open(reading) {
        let way = reading.ways(&["<data.value_range=0,255> takes them as pictures"]);
        reading.note(format!(
            "taking the condition as label maps, with a channel for each of {} levels{way}",
            levels.len()
        ));
    }
    let traits = Traits { channels: levels.len(), is_grey_or_color: false, levels, ..own.clone() };
    Arc::new(LabelMaps { pictures: source, traits })
}

fn is_open(reading: &Reading) -> bool {
    matches!(reading.subject, Subject::Condition { .. })
        && reading.trained_form().is_none()
        && reading.rules == Rules::Current
        && reading.settings.value_range.is_empty()
}

fn stored_levels(source: &dyn Source, index: usize) -> Result<(Shape, Vec<usize>)> {
    let [height, width] = source.stored_size(index)?;
    let shape = Shape::new(1, height, width, 1);
    Ok((
        shape,
        source.read(index, shape)?.into_iter().map(|value| (value * 255.0).round() as usize).collect(),
    ))
}

/// The levels that occur, or `None` once one shows that these are pictures.
fn levels_in(source: &dyn Source) -> Option<Vec<usize>> {
    /// Masks of black and white are told from label maps by this many.
    const TELLING_MAPS: usize = 256;
    /// So many levels could be those of dark photographs, unless most pixels are like their neighbours.
    const MANY_LEVELS: usize = 16;
    let mut occurs = [false; 256];
    let mut neighbours = 0;
    let mut edges = 0;
    for index in 0..source.traits().count {
        let Ok((_, levels)) = stored_levels(source, index) else { continue };
        neighbours += levels.len();
        edges += levels.windows(2).filter(|pair| pair[0] != pair[1]).count();
        levels.into_iter().for_each(|level| occurs[level.min(VOID)] = true);
        let has_class = occurs[1..MOST_LEVELS].contains(&true);
        if occurs[MOST_LEVELS..VOID].contains(&true) || index >= TELLING_MAPS && !has_class {
            return None;
        }
    }
    let levels: Vec<usize> = (0..=VOID).filter(|&level| occurs[level]).collect();
    let has_regions = edges > 0 && (levels.len() <= MANY_LEVELS || 4 * edges < neighbours);
    (has_regions && occurs[1..MOST_LEVELS].contains(&true)).then_some(levels)
}

impl Source for LabelMaps {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    /// Resizing mixes the classes' channels, and never their numbers.
    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>> {
        let (stored, levels) = stored_levels(&*self.pictures, index)?;
        let known = &self.traits.levels;
        let class_of = |level: usize| known.binary_search(&level).ok().context(UnknownLevel(level));
        let classes: Vec<usize> = levels.into_iter().map(class_of).collect::<Result<_>>()?;
        Ok(fit_image(stored.with_c(known.len()), false, shape, &self.traits, |y, row| {
            row.fill(0.0);
            for (pixel, &class) in row.chunks_mut(known.len()).zip(&classes[y * stored.w..]) {
                pixel[class] = 1.0;
            }
        }))
    }

    fn stored_size(&self, index: usize) -> Result<[usize; 2]> {
        self.pictures.stored_size(index)
    }

    fn name(&self, index: usize) -> String {
        self.pictures.name(index)
    }

    fn checksum(&self) -> u32 {
        self.pictures.checksum()
    }
}

/// A label map has a level that the model was not trained on. No other map may stand in for it.
#[derive(Debug)]
pub struct UnknownLevel(usize);

impl std::fmt::Display for UnknownLevel {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "it has the level {}, which none of the model's label maps had", self.0)
    }
}
