//! Reads a file of settings: TOML whose keys are the names of flags.

use std::{collections::HashMap, fs::File, io::Read, path::Path};

use toml::de::{DeTable, DeValue};

use super::{
    Flaw, decode,
    read::{Entry, Lines, entries, suggest, syntax, twice},
};
use crate::Usage;

/// Far above any real file; it stops an endless one.
const FILE_BYTES_MAX: u64 = 1 << 20;

/// Each setting's values, as they would be typed after its flag, and its line.
pub struct SettingsFile {
    name: String,
    settings: HashMap<String, (Vec<String>, usize)>,
}

impl SettingsFile {
    /// Reads the file, and refuses keys that are not among `flags`.
    pub fn read(path: &Path, flags: &[&str]) -> Result<Self, Usage> {
        let (name, mut bytes) = (path.display().to_string(), Vec::new());
        match File::open(path).and_then(|file| file.take(FILE_BYTES_MAX).read_to_end(&mut bytes)) {
            Ok(length) if (length as u64) < FILE_BYTES_MAX => {}
            Ok(_) => return Err(Usage(format!("{name} is too long; give --config a TOML file"))),
            Err(error) => {
                return Err(Usage(format!(
                    "cannot read {name}: {error}; give --config a TOML file"
                )));
            }
        }
        let settings = decode(&bytes).and_then(|text| parse(&text, flags));
        Ok(Self { settings: settings.map_err(|flaw| flaw.in_file(&name))?, name })
    }

    pub fn get(&self, flag: &str) -> Option<&[String]> {
        self.settings.get(flag).map(|(values, _)| &values[..])
    }

    /// Points a complaint about a setting to its line.
    pub fn blame(&self, flag: &str, why: &str) -> Usage {
        let line = self.settings.get(flag).map_or(1, |(_, line)| *line);
        Flaw { line, message: format!("{flag}: {why}") }.in_file(&self.name)
    }
}

fn parse(text: &str, flags: &[&str]) -> Result<HashMap<String, (Vec<String>, usize)>, Flaw> {
    let lines = Lines::new(text);
    let document = DeTable::parse(text);
    let document = document.map_err(|error| syntax(text, &lines, &error, r#"name = "n1""#))?;
    let mut settings = HashMap::new();
    for entry in entries(document.get_ref(), "", &lines) {
        let values = match entry.value {
            DeValue::Array(items) => {
                items.iter().map(|item| word(&entry, item.get_ref())).collect()
            }
            value => word(&entry, value).map(|word| vec![word]),
        }?;
        let flag = entry.key.to_ascii_lowercase().replace('_', "-");
        if !flags.contains(&&*flag) {
            return Err(entry.flaw(format!("unknown key; {}", suggest(&flag, flags))));
        }
        if let Some((_, first)) = settings.insert(flag, (values, entry.line)) {
            return Err(entry.flaw(twice(first)));
        }
    }
    Ok(settings)
}

fn word(entry: &Entry, value: &DeValue) -> Result<String, Flaw> {
    match value {
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Boolean(flag) => Ok(flag.to_string()),
        DeValue::Integer(number) if number.radix() == 10 => Ok(number.as_str().into()),
        DeValue::Table(_) => Err(entry.flaw("settings have no sections; remove this heading")),
        _ => Err(entry.flaw("expected text, a whole number, true or false; put it in quotes")),
    }
}
