//! The cluster key: the one secret from which the certificate authority, the nodes'
//! certificates and the admin credential derive. The key itself is never sent.
//!
//! A key file holds one key a line. The first signs and all verify, so that a key can be
//! replaced node by node.
//!
//! This crate is a part of the `trunkline` command: its Rust interface may change in any release.

mod pass;

use std::{fmt, fs, io, path::Path, path::PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose, PKCS_ECDSA_P256_SHA256, PKCS_ED25519,
};
use ring::{digest, hmac, rand::SecureRandom, rand::SystemRandom};
use rustls_pki_types::{CertificateDer, pem::PemObject};

pub use crate::pass::Pass;

/// The name in every node's certificate. Clients verify it, whatever address they dial.
pub const SERVER_NAME: &str = "trunkline";

const PREFIX: &str = "tlk1-";

/// How the name of a cluster's authority begins.
const AUTHORITY: &str = "Trunkline cluster ";

/// What precedes an Ed25519 seed in PKCS #8 (RFC 8410).
const PKCS8_HEAD: [u8; 16] = [48, 46, 2, 1, 0, 48, 5, 6, 3, 43, 101, 112, 4, 34, 4, 32];

/// Why a key could not be read or used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot read the key file {path:?}: {cause}; make one with `trunkline keygen > FILE`")]
    Read { path: PathBuf, cause: io::Error },
    #[error("{path:?} holds no cluster key; make one with `trunkline keygen > FILE`")]
    Empty { path: PathBuf },
    #[error(
        "line {line} of {path:?} is not a cluster key (\"{PREFIX}\" and 64 hexadecimal digits); \
         copy the file again, or make one with `trunkline keygen > FILE`"
    )]
    Malformed { path: PathBuf, line: usize },
    #[error("the operating system gave no random bytes")]
    Random,
    #[error("cannot make a certificate: {0}")]
    Certificate(String),
}

impl From<rcgen::Error> for Error {
    fn from(error: rcgen::Error) -> Self {
        Self::Certificate(error.to_string())
    }
}

/// The keys of one key file.
#[derive(Clone)]
pub struct ClusterKey {
    /// Never empty.
    secrets: Vec<[u8; 32]>,
}

/// A node's certificate and its private key, both in PEM.
pub struct NodeCertificate {
    pub certificate: String,
    pub private_key: String,
}

impl ClusterKey {
    /// A new key, as the line of a key file.
    pub fn generate() -> Result<String, Error> {
        let mut secret = [0; 32];
        SystemRandom::new().fill(&mut secret).map_err(|_| Error::Random)?;
        Ok(format!("{PREFIX}{}", hex::encode(secret)))
    }

    /// Reads a key file. Blank lines and lines that start with `#` are skipped.
    pub fn read(path: impl AsRef<Path>) -> Result<Self, Error> {
        let path = path.as_ref();
        let bytes = fs::read(path).map_err(|cause| Error::Read { path: path.into(), cause })?;
        Self::parse(&bytes, path)
    }

    /// As [`read`](Self::read), for the bytes of the file at `path`.
    pub fn parse(bytes: &[u8], path: &Path) -> Result<Self, Error> {
        // Keys are ASCII, so dropping the other bytes undoes a byte-order mark and UTF-16 alike.
        let text: String =
            bytes.iter().filter(|byte| (1..128).contains(*byte)).map(|&b| char::from(b)).collect();
        let secrets = (1..)
            .zip(text.lines().map(str::trim))
            .filter(|(_, text)| !text.is_empty() && !text.starts_with('#'))
            .map(|(line, text)| {
                text.strip_prefix(PREFIX)
                    .and_then(|digits| hex::FromHex::from_hex(digits).ok())
                    .ok_or_else(|| Error::Malformed { path: path.into(), line })
            })
            .collect::<Result<Vec<_>, _>>()?;
        if secrets.is_empty() {
            return Err(Error::Empty { path: path.into() });
        }
        Ok(Self { secrets })
    }

    /// The bearer token of the user `admin`.
    pub fn admin_token(&self) -> String {
        admin_token(&self.secrets[0])
    }

    /// Whether `token` is the admin token of any key in the file.
    pub fn admits(&self, token: &str) -> bool {
        // Comparing digests tells a timing attacker nothing about the token.
        let hash = |text: &str| digest::digest(&digest::SHA256, text.as_bytes());
        let given = hash(token);
        self.secrets.iter().any(|secret| hash(&admin_token(secret)).as_ref() == given.as_ref())
    }

    /// The certificates of the authorities to trust, in PEM.
    pub fn authorities(&self) -> Result<String, Error> {
        self.secrets.iter().map(|secret| Ok(authority(secret)?.pem())).collect()
    }

    /// A fresh certificate for a node, valid for [`SERVER_NAME`] and for `hosts`.
    pub fn certify(&self, node: &str, hosts: &[String]) -> Result<NodeCertificate, Error> {
        let mut params = CertificateParams::new([&[SERVER_NAME.into()], hosts].concat())?;
        params.distinguished_name.push(DnType::CommonName, node);
        params.use_authority_key_identifier_extension = true;
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        // Every TLS client knows P-256, and its handshakes cost far less than the default curve's.
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        let certificate = params.signed_by(&key, &*authority(&self.secrets[0])?)?;
        Ok(NodeCertificate { certificate: certificate.pem(), private_key: key.serialize_pem() })
    }
}

impl fmt::Debug for ClusterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ClusterKey").finish_non_exhaustive()
    }
}

/// Whether every certificate in this PEM text is the authority of a cluster, and not a site's.
pub fn are_cluster_authorities(pem: &[u8]) -> bool {
    let is_ours =
        |der: &[u8]| der.windows(AUTHORITY.len()).any(|part| part == AUTHORITY.as_bytes());
    CertificateDer::pem_slice_iter(pem).all(|der| der.is_ok_and(|der| is_ours(&der)))
}

fn derive(secret: &[u8; 32], purpose: &str) -> hmac::Tag {
    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, secret), purpose.as_bytes())
}

fn admin_token(secret: &[u8; 32]) -> String {
    format!("tla1-{}", hex::encode(derive(secret, "trunkline admin token")))
}

/// Ed25519 signs deterministically, so every holder of the key makes the same certificate.
fn authority(secret: &[u8; 32]) -> Result<CertifiedIssuer<'static, KeyPair>, Error> {
    let der = [&PKCS8_HEAD, derive(secret, "trunkline authority").as_ref()].concat();
    let key = KeyPair::from_pkcs8_der_and_sign_algo(&der.into(), &PKCS_ED25519)?;
    let id = hex::encode(&derive(secret, "trunkline authority name").as_ref()[..4]);
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, format!("{AUTHORITY}{id}"));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(CertifiedIssuer::self_signed(params, key)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: impl AsRef<[u8]>) -> Result<ClusterKey, Error> {
        ClusterKey::parse(bytes.as_ref(), Path::new("key"))
    }

    #[test]
    fn every_holder_derives_the_same_authority() {
        let line = ClusterKey::generate().unwrap();
        let utf16 = format!("\u{feff}{line}\r\n");
        let utf16: Vec<u8> = utf16.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let (plain, saved) = (parse(&line).unwrap(), parse(utf16).unwrap());
        assert_eq!(plain.authorities().unwrap(), saved.authorities().unwrap());
        assert!(!plain.admin_token().contains(&line[PREFIX.len()..]));
    }

    #[test]
    fn the_first_key_signs_and_all_verify() {
        let [new, old, other] = [(); 3].map(|()| ClusterKey::generate().unwrap());
        let both = parse(format!("# rotating\n{new}\n\n{old}\n")).unwrap();
        assert_eq!(both.admin_token(), parse(new).unwrap().admin_token());
        assert!(both.admits(&parse(old).unwrap().admin_token()));
        assert!(!both.admits(&parse(other).unwrap().admin_token()));
    }

    #[test]
    fn an_authority_is_told_from_other_certificates() {
        let ours = parse(ClusterKey::generate().unwrap()).unwrap().authorities().unwrap();
        let other = rcgen::generate_simple_self_signed(["site".into()]).unwrap().cert.pem();
        assert!(are_cluster_authorities(ours.as_bytes()));
        assert!(!are_cluster_authorities((ours + &other).as_bytes()));
    }

    proptest::proptest! {
        #![proptest_config(config())]

        #[test]
        fn a_file_is_taken_only_if_every_line_is_whole(
            lines in proptest::collection::vec("tlk1-[0-9a-f]{63,65}", 1..3),
            margin in "[ \t]{0,2}",
            end in "\r?\n(#.*\n)?",
        ) {
            let text: String = lines.iter().map(|line| format!("{margin}{line}{end}")).collect();
            match parse(text) {
                Ok(key) => assert_eq!(key.secrets.len(), lines.len()),
                Err(error) => {
                    assert!(lines.iter().any(|line| line.len() != 69));
                    assert!(lines.iter().all(|line| !error.to_string().contains(&line[5..20])));
                }
            }
        }
    }

    pub(crate) fn config() -> proptest::test_runner::Config {
        let rng_seed = proptest::test_runner::RngSeed::Fixed(1);
        proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
    }

    #[test]
    fn a_bad_file_is_named_without_its_content() {
        assert!(matches!(parse("\n"), Err(Error::Empty { .. })));
        let error = parse("\ntlk1-abcdef\n").unwrap_err().to_string();
        assert!(error.contains("line 2") && !error.contains("abcdef"), "{error}");
    }
}
