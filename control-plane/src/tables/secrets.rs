//! Users' tokens and passwords. Only hashes are kept, and apart from the rows, so that nothing
//! that shows or replaces a row can show or lose them.

use std::collections::BTreeMap;

use argon2::{
    Argon2,
    password_hash::{PasswordHasher, PasswordVerifier, phc::PasswordHash},
};
use prost::{Message, Oneof};
use ring::{
    digest::{SHA256, digest},
    rand::{SecureRandom, SystemRandom},
};
use trunkline_proto::{
    level::Feature,
    name::{ADMIN, ANONYMOUS},
    v1::{Tables, Token},
};

use super::{Refusal, rows::find, rules::require};

const PREFIX: &str = "tlu1-";

/// Tokens of all users together. The next is refused.
const TOKENS: usize = 16_384;

/// Every credential. This is a stored format: never reuse a tag.
#[derive(Clone, PartialEq, Message)]
#[prost(skip_debug)]
pub(crate) struct Secrets {
    /// By their ids.
    #[prost(btree_map = "string, message", tag = "1")]
    pub(crate) tokens: BTreeMap<String, HashedToken>,
    /// In the PHC format, by user.
    #[prost(btree_map = "string, string", tag = "2")]
    pub(crate) passwords: BTreeMap<String, String>,
}

impl std::fmt::Debug for Secrets {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct HashedToken {
    #[prost(message, required, tag = "1")]
    pub(crate) token: Token,
    /// A token is random and long, so a quick hash is enough.
    #[prost(bytes, tag = "2")]
    sha256: Vec<u8>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct SecretRequest {
    #[prost(string, tag = "1")]
    pub(crate) request_id: String,
    #[prost(string, tag = "2")]
    pub(crate) author: String,
    #[prost(oneof = "SecretChange", tags = "3, 4, 5")]
    pub(crate) change: Option<SecretChange>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum SecretChange {
    #[prost(message, tag = "3")]
    AddToken(HashedToken),
    #[prost(string, tag = "4")]
    RevokeToken(String),
    #[prost(message, tag = "5")]
    SetPassword(Password),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Password {
    #[prost(string, tag = "1")]
    pub(crate) user: String,
    /// Empty for none.
    #[prost(string, tag = "2")]
    pub(crate) hash: String,
}

impl HashedToken {
    /// Gives the token an id, and makes its secret.
    pub(crate) fn generate(token: Token) -> Option<(Self, String)> {
        let mut random = [0; 38];
        SystemRandom::new().fill(&mut random).ok()?;
        let id = hex::encode(&random[..6]);
        let secret = format!("{PREFIX}{id}-{}", hex::encode(&random[6..]));
        let sha256 = digest(&SHA256, secret.as_bytes()).as_ref().into();
        Some((Self { token: Token { id, ..token }, sha256 }, secret))
    }
}

/// Takes tens of milliseconds and 19 MiB, on purpose.
pub(crate) fn hash_password(password: &str) -> Result<String, String> {
    let hash = Argon2::default().hash_password(password.as_bytes());
    hash.map(|hash| hash.to_string()).map_err(|error| error.to_string())
}

/// Whether the password has this hash. It blocks, and as long if there is no hash.
pub fn password_matches(password: &str, hash: Option<&str>) -> bool {
    match hash.and_then(|hash| PasswordHash::new(hash).ok()) {
        Some(hash) => Argon2::default().verify_password(password.as_bytes(), &hash).is_ok(),
        None => {
            std::hint::black_box(hash_password(password).is_ok());
            false
        }
    }
}

impl Secrets {
    /// What is known of the token with this secret. It may have expired.
    pub(crate) fn token(&self, secret: &str) -> Option<&Token> {
        let (id, _) = secret.strip_prefix(PREFIX)?.split_once('-')?;
        let known = self.tokens.get(id)?;
        // Comparing digests tells a timing attacker nothing about the token.
        (digest(&SHA256, secret.as_bytes()).as_ref() == known.sha256).then_some(&known.token)
    }

    pub(super) fn changed(&self, tables: &Tables, change: SecretChange) -> Result<Self, Refusal> {
        let mut next = self.clone();
        match change {
            SecretChange::AddToken(new) => {
                check_user(tables, &new.token.user)?;
                let lasts = |token: &Token| {
                    token.expires_unix_ms == 0 || token.expires_unix_ms > new.token.created_unix_ms
                };
                // The new token's clock may be wrong, so nothing goes on its word without need.
                if next.tokens.len() >= TOKENS || !tables.allows(Feature::STEADY_TIME) {
                    next.tokens.retain(|_, known| lasts(&known.token));
                }
                let full = format!("the cluster has {TOKENS} tokens; revoke some");
                require(next.tokens.len() < TOKENS, "user", full)?;
                next.tokens.insert(new.token.id.clone(), new);
            }
            SecretChange::RevokeToken(id) => {
                let unknown = "no token has that id; see `trunkline user tokens`";
                require(next.tokens.remove(&id).is_some(), "id", unknown)?;
            }
            SecretChange::SetPassword(Password { user, hash }) => {
                check_user(tables, &user)?;
                next.passwords.insert(user, hash);
                next.passwords.retain(|_, hash| !hash.is_empty());
            }
        }
        Ok(next)
    }

    /// The credentials of some users only.
    pub(super) fn of(&self, wanted: impl Fn(&str) -> bool) -> Self {
        let mut kept = self.clone();
        kept.tokens.retain(|_, known| wanted(&known.token.user));
        kept.passwords.retain(|user, _| wanted(user));
        kept
    }

    /// What has changed since `old`, in clauses for the history.
    pub(super) fn news(&self, old: &Self) -> Vec<String> {
        let tokens = |verb: &str, has: &Self, lacks: &Self| {
            let only = has.tokens.iter().filter(|(id, _)| !lacks.tokens.contains_key(*id));
            only.map(|(id, known)| format!("{verb} token {id} of {}", known.token.user)).collect()
        };
        let set = self.passwords.iter().filter(|&(user, new)| old.passwords.get(user) != Some(new));
        let removed = old.passwords.keys().filter(|user| !self.passwords.contains_key(*user));
        let clauses: [Vec<_>; 4] = [
            tokens("added", self, old),
            tokens("removed", old, self),
            set.map(|(user, _)| format!("set the password of {user}")).collect(),
            removed.map(|user| format!("removed the password of {user}")).collect(),
        ];
        clauses.concat()
    }
}

fn check_user(tables: &Tables, user: &str) -> Result<(), Refusal> {
    let key = "admin is whoever has the cluster key; add a user with --admin, and name that";
    require(user != ADMIN, "user", key)?;
    let anybody = "anonymous is anybody without a credential; add a user, and name that";
    require(user != ANONYMOUS, "user", anybody)?;
    let unknown = format!("there is no user {user}; add it with `trunkline user add {user}`");
    require(find(&tables.users, user).is_some(), "user", unknown)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_the_whole_secret_finds_its_token(at: prop::sample::Index, other in ".?") {
            let (hashed, secret) = HashedToken::generate(Token::default()).unwrap();
            let tokens = [(hashed.token.id.clone(), hashed)].into();
            let secrets = Secrets { tokens, ..Secrets::default() };
            let (mut altered, at) = (secret.clone(), at.index(secret.len()));
            altered.replace_range(at..=at, &other);
            prop_assert!(secrets.token(&secret).is_some());
            prop_assert_eq!(secrets.token(&altered).is_some(), altered == secret);
        }
    }

    #[test]
    fn a_password_is_salted_and_checked() {
        let hash = hash_password("sésame").unwrap();
        assert!(hash.starts_with("$argon2id$") && hash != hash_password("sésame").unwrap());
        assert!(password_matches("sésame", Some(&hash)));
        assert!(!password_matches("sesame", Some(&hash)) && !password_matches("", None));
    }
}
