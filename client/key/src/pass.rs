//! Tokens that the cluster key signs, so that every node can check one and none has to store it.

use ring::hmac;

use crate::{ClusterKey, derive};

const PREFIX: &str = "tls1-";

/// What a signed token says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Pass {
    pub user: String,
    pub expires_unix_ms: u64,
}

impl Pass {
    fn text(&self) -> String {
        format!("{PREFIX}{}-{}", self.user, self.expires_unix_ms)
    }
}

fn signing_key(secret: &[u8; 32]) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, derive(secret, "trunkline pass").as_ref())
}

impl ClusterKey {
    /// A token for the pass. It is good only while the user's `proof`, such as the hash of a
    /// password, stays the same.
    pub fn sign(&self, pass: &Pass, proof: &str) -> String {
        let text = pass.text();
        let tag = hmac::sign(&signing_key(&self.secrets[0]), format!("{text} {proof}").as_bytes());
        format!("{text}-{}", hex::encode(tag))
    }

    /// What a token says, if a key of this file signed it with the proof that its user has now.
    pub fn verify(&self, token: &str, proof: impl Fn(&str) -> Option<String>) -> Option<Pass> {
        let (text, tag) = token.rsplit_once('-')?;
        let (user, expires) = text.strip_prefix(PREFIX)?.rsplit_once('-')?;
        let (signed, tag) = (format!("{text} {}", proof(user)?), hex::decode(tag).ok()?);
        let signs = |secret| hmac::verify(&signing_key(secret), signed.as_bytes(), &tag).is_ok();
        let pass = Pass { user: user.into(), expires_unix_ms: expires.parse().ok()? };
        self.secrets.iter().any(signs).then_some(pass)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::config())]

        #[test]
        fn a_token_holds_until_anything_changes(
            user in "[a-z0-9.-]{1,9}",
            expires_unix_ms: u64,
            at: prop::sample::Index,
            other in "[a-z0-9-]",
        ) {
            let (key, stranger) = (ClusterKey { secrets: vec![[1; 32]] }, [2; 32]);
            let pass = Pass { user, expires_unix_ms };
            let token = key.sign(&pass, "proof");
            let proof = |_: &str| Some("proof".into());
            let rotated = ClusterKey { secrets: vec![stranger, [1; 32]] };
            prop_assert_eq!(rotated.verify(&token, proof), Some(pass));
            prop_assert_eq!(ClusterKey { secrets: vec![stranger] }.verify(&token, proof), None);
            prop_assert_eq!(key.verify(&token, |_| Some("new".into())), None);

            let (mut altered, at) = (token.clone(), at.index(token.len()));
            altered.replace_range(at..=at, &other);
            prop_assert_eq!(key.verify(&altered, proof).is_some(), altered == token);
        }
    }
}
