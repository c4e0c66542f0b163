//! How dates and times are written in a cell, and how they become whole numbers of steps.

use chrono::format::{Parsed, StrftimeItems, parse};
use chrono::{DateTime, Datelike, NaiveDate, NaiveDateTime, NaiveTime, Timelike};
use serde::{Deserialize, Serialize};

use super::numeral::common_divisor;

/// Instants are counted in nanoseconds since 1970.
pub const SECOND: i128 = 1_000_000_000;
const DAY: i128 = 86_400 * SECOND;

/// Where two of these fit every cell, the earlier is preferred. The empty one is for times of day.
const DATES: [&str; 21] = [
    "%Y-%m-%d",
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%m/%d/%Y",
    "%d/%m/%Y",
    "%d.%m.%Y",
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%m/%d/%y",
    "%d/%m/%y",
    "%d.%m.%y",
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%Y-%m",
    "%b %Y",
    "%B %Y",
    "",
];
const TIMES: [&str; 5] = ["", "%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    /// In the notation of `strftime`. Its `%.f` stands for `fraction` digits of a second.
    format: String,
    fraction: u8,
    /// The offset from UTC as it is written after each time, or nothing.
    zone: String,
    /// The instant of the value 0, as seconds and nanoseconds.
    origin: (i64, u32),
    /// The nanoseconds in a step, or 0 if a step is a month.
    step: u64,
}

/// A time without the offset from UTC that ends it, and that offset.
fn split_zone(text: &str) -> (&str, &str) {
    let Some(colon) = text.find(':') else { return (text, "") };
    let start = text[colon..].find(['Z', '+', '-', 'U']).map_or(text.len(), |start| colon + start);
    text.split_at(text[..start].trim_end().len())
}

fn offset_of(zone: &str) -> Option<i128> {
    let zone = zone.trim().trim_start_matches("UTC");
    if zone.is_empty() || zone == "Z" {
        return Some(0);
    }
    let digits = zone.strip_prefix(['+', '-'])?.replace(':', "");
    let number = i128::from(digits.parse::<u16>().ok()?);
    let minutes = match digits.len() {
        2 => 60 * number,
        4 => 60 * (number / 100) + number % 100,
        _ => return None,
    };
    Some(if zone.starts_with('-') { -60 } else { 60 } * minutes * SECOND)
}

fn instant_of(time: NaiveDateTime) -> i128 {
    i128::from(time.and_utc().timestamp()) * SECOND + i128::from(time.nanosecond())
}

fn time_of(instant: i128) -> Option<NaiveDateTime> {
    let seconds = i64::try_from(instant.div_euclid(SECOND)).ok()?;
    Some(DateTime::from_timestamp(seconds, instant.rem_euclid(SECOND) as u32)?.naive_utc())
}

fn read_as(format: &str, text: &str) -> Option<i128> {
    let (local, zone) = split_zone(text);
    let mut parsed = Parsed::new();
    parse(&mut parsed, local, StrftimeItems::new(format)).ok()?;
    if parsed.month().is_some() && parsed.day().is_none() {
        parsed.set_day(1).ok()?;
    }
    let date = if parsed.month().is_some() { parsed.to_naive_date().ok()? } else { NaiveDate::default() };
    let time = if parsed.minute().is_some() { parsed.to_naive_time().ok()? } else { NaiveTime::MIN };
    // Otherwise `1-2` would be February of the year 1.
    (1000..=9999).contains(&date.year()).then_some(instant_of(date.and_time(time)) - offset_of(zone)?)
}

/// Every format that reads `text`.
fn formats_of(text: &str) -> Vec<String> {
    if text.len() > 48 || !text.contains(|letter: char| letter.is_ascii_digit()) {
        return Vec::new();
    }
    let joined = |date: &str, time: &str| match (date.is_empty() || time.is_empty(), text.contains('T')) {
        (true, _) => format!("{date}{time}"),
        (false, has_letter) => {
            format!("{date}{}{time}", if has_letter && date == DATES[0] { 'T' } else { ' ' })
        }
    };
    let all = DATES.iter().flat_map(|date| TIMES.iter().map(move |time| joined(date, time)));
    all.filter(|format| !format.is_empty() && read_as(format, text).is_some()).collect()
}

/// The format that a column is written in.
pub struct Reading {
    pub clock: Clock,
    /// The instant of each word, where it has one.
    pub instants: Vec<Option<i128>>,
    /// Days and months could be the other way round.
    pub is_ambiguous: bool,
}

impl Clock {
    /// The format that reads most of `words`, or `None` if none reads half of them.
    pub fn of_words(words: &[&str]) -> Option<Reading> {
        const TRIED_WORDS: usize = 16;
        let mut formats: Vec<String> = Vec::new();
        for format in words.iter().take(TRIED_WORDS).flat_map(|word| formats_of(word)) {
            if !formats.contains(&format) {
                formats.push(format);
            }
        }
        let rank = |format: &String| DATES.iter().position(|date| format.starts_with(date));
        formats.sort_by_key(|format| (rank(format), std::cmp::Reverse(format.len())));
        let read_all = |format: String| {
            let instants: Vec<Option<i128>> = words.iter().map(|word| read_as(&format, word)).collect();
            (format, instants)
        };
        let mut tried: Vec<(String, Vec<Option<i128>>)> = formats.into_iter().map(read_all).collect();
        let count = |instants: &[Option<i128>]| instants.iter().flatten().count();
        // Programs leave out the seconds or the whole time of day where they are zero.
        let mixed = |best: &str, word: &str| {
            let date = best.split([' ', 'T']).next().unwrap_or(best);
            formats_of(word)
                .iter()
                .find(|format| format.starts_with(date))
                .and_then(|format| read_as(format, word))
        };
        let most = tried.iter().map(|(_, instants)| count(instants)).max()?;
        tried.retain(|(_, instants)| count(instants) == most);
        // Of monthly data it is the day that stays the same.
        let is_monthly =
            |instants: &[Option<i128>]| instants.iter().flatten().all(|&instant| starts_a_month(instant));
        let monthly = tried.iter().position(|(_, instants)| is_monthly(instants));
        let is_ambiguous = monthly.is_none() && tried.iter().any(|(_, instants)| *instants != tried[0].1);
        let (mut format, mut instants) = tried.swap_remove(monthly.unwrap_or(0));
        if 2 * most < words.len() {
            return None;
        }
        for (word, instant) in words.iter().zip(&mut instants).filter(|(_, instant)| instant.is_none()) {
            *instant = mixed(&format, word);
        }
        if !format.contains("%M") && instants.iter().flatten().any(|instant| instant % DAY != 0) {
            format += " %H:%M:%S%.f";
        } else if format.ends_with("%M")
            && instants.iter().flatten().any(|instant| instant % (60 * SECOND) != 0)
        {
            format += ":%S%.f";
        }
        let zone = split_zone(words[0]).1;
        let has_one_zone = words.iter().all(|word| split_zone(word).1 == zone);
        let digits = |word: &&str| {
            let fraction =
                split_zone(word).0.rsplit_once(':').and_then(|(_, seconds)| seconds.split_once('.'));
            fraction.map_or(0, |(_, digits)| digits.len().min(9) as u8)
        };
        let clock = Self {
            format,
            fraction: words.iter().map(digits).max().unwrap_or(0),
            zone: if has_one_zone { zone } else { "+00:00" }.to_owned(),
            origin: (0, 0),
            step: 1,
        };
        Some(Reading {
            clock: clock.stepping_through(instants.iter().flatten().copied()),
            instants,
            is_ambiguous,
        })
    }

    /// ISO 8601, with as much of the time of day as `instants` need.
    pub fn iso(instants: impl Iterator<Item = i128>, is_utc: bool) -> Self {
        let divisor = common_divisor(instants.map(i128::unsigned_abs).chain([DAY as u128])) as i128;
        let fraction = [0, 3, 6].into_iter().find(|digits| divisor % (SECOND / 10i128.pow(*digits)) == 0);
        Self {
            format: if divisor == DAY && !is_utc { "%Y-%m-%d" } else { "%Y-%m-%d %H:%M:%S%.f" }.into(),
            fraction: fraction.unwrap_or(9) as u8,
            zone: if is_utc { "+00:00" } else { "" }.into(),
            origin: (0, 0),
            step: 1,
        }
    }

    /// Counts from the first of `instants`, in the longest steps that reach them all.
    fn stepping_through(self, instants: impl Iterator<Item = i128> + Clone) -> Self {
        let origin = instants.clone().min().unwrap_or(0);
        let is_monthly = self.has_date() && instants.clone().all(starts_a_month);
        let divisor =
            common_divisor(instants.map(|instant| instant.abs_diff(origin)).chain([7 * DAY as u128]));
        Self {
            origin: (origin.div_euclid(SECOND) as i64, origin.rem_euclid(SECOND) as u32),
            step: if is_monthly { 0 } else { divisor as u64 },
            ..self
        }
    }

    pub fn has_date(&self) -> bool {
        self.format.contains(['Y', 'y'])
    }

    pub fn has_zone(&self) -> bool {
        !self.zone.is_empty()
    }

    /// The seconds in a step, with a month of mean length.
    pub fn seconds_in_step(&self) -> f64 {
        if self.step == 0 { 2_629_746.0 } else { self.step as f64 / SECOND as f64 }
    }

    /// Whether [`Self::write`] can use its format, which a damaged checkpoint could have changed.
    pub fn is_valid(&self) -> bool {
        let format = self.format.replace("%.f", "");
        let is_known = |part: &str| part.starts_with(|letter| "YymdbBHIMSp".contains(letter));
        format.split('%').skip(1).all(is_known) && self.fraction <= 9 && offset_of(&self.zone).is_some()
    }

    /// The instant in `text`, in this format or in any that leaves no doubt.
    pub fn read_instant(&self, text: &str) -> Option<i128> {
        // A time with no offset of its own is in the column's.
        let local = if split_zone(text).1.is_empty() { offset_of(&self.zone)? } else { 0 };
        let instant = read_as(&self.format, text).or_else(|| {
            let formats = formats_of(text);
            let of_its_kind = formats.iter().filter(|format| format.contains(['Y', 'y']) == self.has_date());
            let mut instants = of_its_kind.filter_map(|format| read_as(format, text));
            let first = instants.next()?;
            instants.all(|other| other == first).then_some(first)
        })?;
        Some(instant - local)
    }

    pub fn write_instant(&self, instant: i128) -> String {
        let Some(time) = offset_of(&self.zone).and_then(|offset| time_of(instant + offset)) else {
            return instant.to_string();
        };
        let nanoseconds = format!(".{:09}", time.nanosecond());
        let fraction = if self.fraction == 0 { "" } else { &nanoseconds[..=usize::from(self.fraction)] };
        format!("{}{}", time.format(&self.format.replace("%.f", fraction)), self.zone)
    }

    fn origin(&self) -> i128 {
        i128::from(self.origin.0) * SECOND + i128::from(self.origin.1)
    }

    /// The steps from the origin to `instant`.
    pub fn value_of(&self, instant: i128) -> f64 {
        match self.step {
            0 => months_of(instant) - months_of(self.origin()),
            step => {
                let step = i128::from(step);
                let since = instant - self.origin();
                since.div_euclid(step) as f64 + since.rem_euclid(step) as f64 / step as f64
            }
        }
    }

    /// The time that is the nearest whole number of steps from the origin.
    pub fn write(&self, value: f64) -> String {
        let instant = match self.step {
            0 => {
                let months = (months_of(self.origin()) + value).round() as i32;
                let first =
                    NaiveDate::from_ymd_opt(months.div_euclid(12), months.rem_euclid(12) as u32 + 1, 1);
                first.map_or(0, |date| instant_of(date.and_time(NaiveTime::MIN)))
            }
            step => self.origin() + i128::from(value.round() as i64) * i128::from(step),
        };
        self.write_instant(instant)
    }
}

fn starts_a_month(instant: i128) -> bool {
    instant % DAY == 0 && time_of(instant).is_some_and(|time| time.day() == 1)
}

/// The months since the year 0.
fn months_of(instant: i128) -> f64 {
    let time = time_of(instant).unwrap_or_default();
    f64::from(time.year()) * 12.0 + f64::from(time.month0()) + f64::from(time.day0()) / 31.0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_come_back_as_they_were_written_and_count_in_their_own_steps() {
        for (words, steps) in [
            (["2019-03-23 20:21:09", "2019-03-23 20:21:10"], 1.0),
            (["2024-02-28", "2024-03-01"], 2.0),
            (["2024-01-01T00:00:00.125Z", "2024-01-01T00:00:00.128Z"], 1.0),
            (["2024-01-01 00:00:00.000000001+01:00", "2024-01-01 00:00:00.000000012+01:00"], 11.0),
            (["12/01/2020", "25/01/2020"], 13.0),
            (["01/12/2020", "01/25/2020"], 13.0),
            (["01/02/2020", "01/05/2020"], 3.0),
            (["31.12.1999", "11.01.2000"], 11.0),
            (["1949-11", "1950-02"], 3.0),
            (["09 Feb 2021", "20 Feb 2021"], 11.0),
            (["08:15", "08:26"], 11.0),
        ] {
            let Reading { clock, instants, is_ambiguous } = Clock::of_words(&words).unwrap();
            let values = [0, 1].map(|index| clock.value_of(instants[index].unwrap()));
            assert_eq!((values, is_ambiguous), ([0.0, steps], false), "{words:?}");
            assert_eq!(values.map(|value| clock.write(value)), words);
        }
        assert!(Clock::of_words(&["03/02/2020", "04/05/2020"]).unwrap().is_ambiguous);
        assert!(Clock::of_words(&["18-24", "25-34"]).is_none());
    }
}
