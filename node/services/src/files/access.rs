//! Who may do what with another user's file.

use std::num::NonZeroU32;

use prost::Message;
use ring::pbkdf2::{self, PBKDF2_HMAC_SHA256};
use trunkline_client::{Error, stream::blocking};
use trunkline_proto::{
    name,
    v1::{FileAction, FileChange, Permit, RemoteFile},
};

use crate::{
    context::{cannot, forbidden},
    shelf::Item,
};

const ROUNDS: NonZeroU32 = NonZeroU32::new(100_000).expect("it is not zero");
const SALT_BYTES: usize = 16;
const PERMITS: usize = 256;

/// A file's record. Its folder's file may be longer, after an append that broke off.
#[derive(Clone, Message)]
pub(super) struct Entry {
    #[prost(message, required, tag = "1")]
    pub(super) file: RemoteFile,
    /// The salt and the hash.
    #[prost(bytes = "vec", tag = "2")]
    password: Vec<u8>,
    /// The latest transfers that have changed it, so that a repeated one does not again.
    #[prost(string, repeated, tag = "3")]
    pub(super) transfers: Vec<String>,
}

pub(super) fn key(owner: &str, name: &str) -> String {
    format!("{owner}/{name}")
}

impl Item for Entry {
    fn key(&self) -> String {
        key(&self.file.owner, &self.file.name)
    }
}

impl Entry {
    /// What a user who is not its owner may do.
    pub(super) fn permit(&self, user: &str) -> Permit {
        let granted = self.file.permits.get(user).and_then(|&permit| Permit::try_from(permit).ok());
        granted.unwrap_or(if self.file.public { Permit::Read } else { Permit::None })
    }

    pub(super) fn allows(&self, user: &str, action: FileAction) -> bool {
        use FileAction::*;
        matches!(
            (self.permit(user), action),
            (Permit::Read, Get)
                | (Permit::Append, Append)
                | (Permit::Write, Get | Append | Replace | Purge)
        )
    }

    pub(super) async fn check_password(&self, given: &str) -> Result<(), Error> {
        let (stored, given) = (self.password.clone(), given.to_owned());
        let fits = move || {
            let Some((salt, hash)) = stored.split_at_checked(SALT_BYTES) else { return Ok(true) };
            Ok(pbkdf2::verify(PBKDF2_HMAC_SHA256, ROUNDS, salt, given.as_bytes(), hash).is_ok())
        };
        let wrong =
            || forbidden("the file's password is missing or wrong; give it with --password");
        blocking(fits).await?.then_some(()).ok_or_else(wrong)
    }

    /// Makes a change, but for that of the name.
    pub(super) async fn change(
        &mut self,
        FileChange { public, password, permits, .. }: FileChange,
    ) -> Result<(), Error> {
        self.file.public = public.unwrap_or(self.file.public);
        for (user, permit) in permits {
            let user = name::place(&user).map_err(|bad| cannot(bad.to_string()))?;
            match Permit::try_from(permit) {
                Ok(Permit::Unspecified) => drop(self.file.permits.remove(&user)),
                Ok(_) => drop(self.file.permits.insert(user, permit)),
                Err(_) => {
                    return Err(cannot("there is no such permit; use read, write, append or none"));
                }
            }
        }
        if self.file.permits.len() > PERMITS {
            return Err(cannot(format!(
                "a file may have {PERMITS} permits; make it public instead"
            )));
        }
        let Some(password) = password else { return Ok(()) };
        self.file.has_password = !password.is_empty();
        let hash = move || {
            let (salt, mut hash) = (rand::random::<[u8; SALT_BYTES]>(), [0; 32]);
            pbkdf2::derive(PBKDF2_HMAC_SHA256, ROUNDS, &salt, password.as_bytes(), &mut hash);
            Ok([&salt[..], &hash].concat())
        };
        self.password = if self.file.has_password { blocking(hash).await? } else { Vec::new() };
        Ok(())
    }
}
