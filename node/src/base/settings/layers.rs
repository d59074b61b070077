//! Settings from the environment and from a file. Both become the defaults of the flags, so that
//! there is one list of settings and one parser for each.

use std::{env, path::PathBuf};

use clap::{Arg, ArgAction, Command, ValueHint};
use trunkline_cli::{SettingsFile, Usage};

const VERB: &str = "node";
const CONFIG: &str = "config";

/// The variable that stands for a flag.
fn variable(flag: &str) -> String {
    format!("TRUNKLINE_{}", flag.to_ascii_uppercase().replace('-', "_"))
}

fn from_environment(flag: &str) -> Result<Option<String>, Usage> {
    match env::var(variable(flag)) {
        Err(env::VarError::NotUnicode(_)) => {
            Err(Usage(format!("{} is not UTF-8 text; give --{flag} instead", variable(flag))))
        }
        value => Ok(value.ok().filter(|value| !value.trim().is_empty())),
    }
}

/// If the command line starts a node, gives its flags the defaults that the operator has set.
pub(crate) fn apply(command: Command) -> Result<Command, Usage> {
    if env::args_os().nth(1).is_none_or(|verb| verb != VERB) {
        return Ok(command);
    }
    let given = command.clone().ignore_errors(true).try_get_matches().ok();
    let given = given.as_ref().and_then(|given| given.subcommand_matches(VERB));
    let (Some(given), Some(node)) = (given, command.find_subcommand(VERB)) else {
        return Ok(command);
    };
    let flags = node.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg)));
    let flags: Vec<_> = flags.filter(|(flag, _)| *flag != CONFIG).collect();
    let names: Vec<_> = flags.iter().map(|(flag, _)| *flag).collect();
    let path = given.get_one::<PathBuf>(CONFIG).cloned();
    let path = path.or(from_environment(CONFIG)?.map(PathBuf::from));
    let file = path.as_deref().map(|path| SettingsFile::read(path, &names)).transpose()?;
    let folder = path.as_ref().and_then(|path| path.parent());

    let mut defaults = Vec::new();
    for (flag, arg) in flags {
        let mut chosen = None;
        if let Some((file, values)) = file.as_ref().and_then(|file| Some((file, file.get(flag)?))) {
            let mut values = checked(arg, values).map_err(|why| file.blame(flag, &why))?;
            if let Some(folder) = folder.filter(|_| arg.get_value_hint() == ValueHint::AnyPath) {
                values.iter_mut().for_each(|path| *path = folder.join(&path).display().to_string());
            }
            chosen = Some(values);
        }
        let is_given = given.value_source(arg.get_id().as_str())
            == Some(clap::parser::ValueSource::CommandLine);
        if let Some(value) = from_environment(flag)?.filter(|_| !is_given) {
            let blame = |why| Usage(format!("{}: {why}", variable(flag)));
            chosen = Some(checked(arg, &[value]).map_err(blame)?);
        }
        defaults.extend(chosen.map(|values| (arg.get_id().clone(), values)));
    }
    Ok(command.mut_subcommand(VERB, |node| {
        defaults.into_iter().fold(node, |node, (id, values)| {
            node.mut_arg(id, |arg| arg.required(false).default_values(values))
        })
    }))
}

/// The values as the flag takes them, or what is wrong with them.
fn checked(arg: &Arg, values: &[String]) -> Result<Vec<String>, String> {
    let values: Vec<_> = match (arg.get_action(), values) {
        (ArgAction::Append, _) => {
            let items = values.iter().flat_map(|value| value.split(',')).map(str::trim);
            items.filter(|item| !item.is_empty()).map(String::from).collect()
        }
        (ArgAction::SetTrue, [value]) => {
            return match value.trim().to_ascii_lowercase().as_str() {
                "true" | "1" | "yes" | "on" => Ok(vec!["true".into()]),
                "false" | "0" | "no" | "off" => Ok(vec!["false".into()]),
                _ => Err(format!("{value:?} will not do; write true or false")),
            };
        }
        (_, [value]) => vec![value.trim().into()],
        _ => return Err("it takes one value, not a list; remove the brackets".into()),
    };
    for value in &values {
        let alone = Arg::new("value").long("value").value_parser(arg.get_value_parser().clone());
        let parsed =
            Command::new(VERB).arg(alone).try_get_matches_from([VERB, &format!("--value={value}")]);
        if let Err(error) = parsed {
            let cure = std::error::Error::source(&error).map(ToString::to_string);
            return Err(format!(
                "{value:?} will not do: {}",
                cure.unwrap_or("give a value".into())
            ));
        }
    }
    Ok(values)
}
