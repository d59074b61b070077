//! How the command ends: one line, and an exit code that says whether the work may have run.

use std::{io, process::ExitCode};

use trunkline_proto::v1::{Delivered, Disposition, Failure};

use crate::{
    admin::Refusal,
    output::{Closed, note},
};

/// Bad usage or a bad input file: an error that means exit code 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

/// Prints an error as one line on standard error, and gives its exit code.
pub fn report(error: &anyhow::Error) -> ExitCode {
    if error.is::<Closed>() {
        return ExitCode::SUCCESS;
    }
    note(format!("error: {}", format!("{error:#}").trim_end()));
    code(error).into()
}

fn code(error: &anyhow::Error) -> u8 {
    if error.is::<Usage>() || error.is::<Refusal>() {
        return 2;
    }
    match failure(error) {
        None => 1,
        Some(failure) if failure.disposition() == Disposition::WorkerFailed => 1,
        Some(failure) if failure.delivered() == Delivered::No => 3,
        Some(_) => 4,
    }
}

/// The switch's failure behind an error, which a connection wraps in an I/O error.
pub(crate) fn failure(error: &anyhow::Error) -> Option<Failure> {
    let wrapped = || error.downcast_ref::<io::Error>()?.get_ref()?.downcast_ref();
    let reported = error.downcast_ref::<trunkline_client::Error>().or_else(wrapped);
    reported.cloned().map(Failure::from).or_else(|| error.downcast_ref().cloned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_code_says_whether_the_work_may_have_run() {
        let failed = |disposition, delivered| Failure::new(disposition, delivered, "why").into();
        assert_eq!(code(&anyhow::anyhow!("other")), 1);
        assert_eq!(code(&failed(Disposition::WorkerFailed, Delivered::Yes)), 1);
        assert_eq!(code(&anyhow::Error::new(Usage("bad".into())).context("reading")), 2);
        assert_eq!(code(&failed(Disposition::TimeoutExceeded, Delivered::No)), 3);
        assert_eq!(code(&failed(Disposition::TimeoutExceeded, Delivered::Yes)), 4);
        assert_eq!(code(&failed(Disposition::ProcessDied, Delivered::Unknown)), 4);
        let refused = trunkline_client::Error::from(Failure::refused(Disposition::NoPath, "why"));
        assert_eq!(code(&io::Error::from(refused).into()), 3);
    }
}
