//! The settings for jobs and output queues.

use std::{path::PathBuf, time::Duration};

use trunkline_cli::Usage;
use trunkline_proto::v1::JobType;
use trunkline_services::{JobSettings, Outlet};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Jobs")]
pub(super) struct JobFlags {
    /// Run up to this many users' scripts at once [default: none]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(..=512))]
    jobs: Option<u16>,
    /// The operating system user that runs them, and the queues' commands
    #[arg(long, value_name = "USER")]
    job_user: Option<String>,
    /// The longest that a job may take
    #[arg(long, value_name = "TIME", value_parser = super::time, default_value = "1h")]
    job_time: Duration,
    /// Where print files go: a folder, or "|COMMAND ARG..." to feed each to
    #[arg(long, value_name = "WHERE", value_parser = outlet)]
    print_queue: Option<Outlet>,
    /// The same, for punch files
    #[arg(long, value_name = "WHERE", value_parser = outlet)]
    punch_queue: Option<Outlet>,
    /// The same, for special files
    #[arg(long, value_name = "WHERE", value_parser = outlet)]
    special_queue: Option<Outlet>,
}

fn outlet(text: &str) -> Result<Outlet, String> {
    match text
        .strip_prefix('|')
        .map(|command| Vec::from_iter(command.split_whitespace().map(String::from)))
    {
        Some(words) if words.is_empty() => Err("put a command after the |".into()),
        Some(words) => Ok(Outlet::Command(words)),
        None if PathBuf::from(text).is_dir() => Ok(Outlet::Folder(text.into())),
        None => Err("there is no such folder; create it, or put | before a command".into()),
    }
}

impl JobFlags {
    pub(super) fn settings(&self, no_launch: bool) -> Result<JobSettings, Usage> {
        let slots = self.jobs.unwrap_or(0).into();
        if slots > 0 && (no_launch || self.job_user.is_none()) {
            return Err(Usage(match no_launch {
                true => {
                    "--jobs runs users' scripts, which --no-launch forbids; leave out either".into()
                }
                false => {
                    "--jobs needs a user to run them as; add --job-user USER, such as nobody".into()
                }
            }));
        }
        let find = |name: &String| {
            let (user, group) = trunkline_worker::user_ids(name)
                .map_err(|why| Usage(format!("--job-user: {why}")))?;
            if slots > 0 && [0, nix::unistd::geteuid().as_raw()].contains(&user) {
                tracing::warn!(
                    "--job-user {name} is root or the node's own user, so jobs can read the cluster key, and act as the admin"
                );
            }
            Ok((name.clone(), user, group))
        };
        let queues = [
            (JobType::Print, &self.print_queue),
            (JobType::Punch, &self.punch_queue),
            (JobType::Special, &self.special_queue),
        ];
        let outlets =
            queues.into_iter().filter_map(|(kind, outlet)| Some((kind, outlet.clone()?))).collect();
        Ok(JobSettings {
            slots,
            user: self.job_user.as_ref().map(find).transpose()?,
            time: self.job_time,
            outlets,
        })
    }
}
