//! Numbers with points or commas in them, whichever of the two is the decimal mark. Pure.

pub(super) const SEPARATORS: [char; 2] = ['.', ','];

/// What some groups of digits are, with one separator between each two.
pub(super) struct Reading {
    /// With a decimal point, and nothing between thousands. `None` where each group is a number of
    /// its own, as in a date, a version or a list.
    pub number: Option<String>,
    /// What else may be typed for it: `1500` for `1,500`, and `3.11` for `3.11.4`.
    pub variant: Option<String>,
}

/// `None` for a single group, and for a code that begins with a zero.
pub(super) fn read(written: &str) -> Option<Reading> {
    let groups = Vec::from_iter(written.split(SEPARATORS));
    let separators = Vec::from_iter(written.matches(SEPARATORS));
    let (last_separator, earlier_separators) = separators.split_last()?;
    let (fraction, whole) = groups.split_last()?;
    let first = groups[0];
    if first.len() > 1 && first.starts_with('0') {
        return None;
    }
    let are_thousands = |groups: &[&str]| {
        first.len() <= 3 && first != "0" && groups[1..].iter().all(|group| group.len() == 3)
    };
    let beginning = format!("{first}.{}", groups[1]);
    if earlier_separators.is_empty() {
        return Some(Reading {
            number: Some(beginning),
            variant: are_thousands(&groups).then(|| groups.concat()),
        });
    }
    let has_decimals = !earlier_separators.contains(last_separator) && are_thousands(whole);
    Some(Reading {
        number: has_decimals.then(|| format!("{}.{fraction}", whole.concat())),
        variant: Some(beginning),
    })
}
