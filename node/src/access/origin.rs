//! Keeps web pages from driving a node through the browser of somebody who can reach it.

use std::net::IpAddr;

use axum::http::{HeaderMap, HeaderValue, header, uri::Authority};

/// Refuses a request that another site's page has made. A page may also have its own name
/// resolve to the node, and so be no other site; only TLS, or the list of `hosts`, stops that.
pub(super) fn check(headers: &HeaderMap, hosts: &[String], tls: bool) -> Result<(), String> {
    let text =
        |name: &str| headers.get(name).map(HeaderValue::as_bytes).map(String::from_utf8_lossy);
    let host = text(header::HOST.as_str());
    if let Some(host) = host.as_ref().filter(|host| !tls && !is_ours(host, hosts)) {
        let host: String = host.chars().take(80).collect();
        return Err(format!(
            "this node is not known as {host:?}; use its address, or start it with --hostname"
        ));
    }
    let foreign = match text(header::ORIGIN.as_str()) {
        Some(origin) => !origin
            .split_once("://")
            .zip(host)
            .is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(&host)),
        // Browsers give no Origin when a page loads an image or a script.
        None => {
            text("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
                && text("sec-fetch-mode").is_none_or(|mode| mode != "navigate")
        }
    };
    match foreign {
        true => Err("a page of another site may not use this node; call it from a server".into()),
        false => Ok(()),
    }
}

fn is_ours(host: &str, hosts: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']).trim_end_matches('.');
    let is_plain = host == authority.host() || authority.port().is_some() && !host.contains('@');
    is_plain
        && (name.parse::<IpAddr>().is_ok()
            || hosts.iter().any(|ours| ours.eq_ignore_ascii_case(name)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn passes(headers: &[(&'static str, &str)]) -> bool {
        let headers = headers.iter().map(|(k, v)| (k.parse().unwrap(), v.parse().unwrap()));
        check(&headers.collect(), &["localhost".into()], false).is_ok()
    }

    #[test]
    fn only_the_nodes_own_pages_pass() {
        for host in ["localhost:1", "LOCALHOST.", "127.0.0.1:7480", "[::1]:1"] {
            assert!(passes(&[("host", host), ("origin", &format!("http://{host}"))]), "{host}");
        }
        for origin in ["null", "", "http://localhost:2", "https://site.example"] {
            assert!(!passes(&[("host", "localhost:1"), ("origin", origin)]), "{origin}");
        }
        assert!(!passes(&[("origin", "http://localhost")]));
        assert!(!passes(&[("sec-fetch-site", "cross-site"), ("sec-fetch-mode", "no-cors")]));
        assert!(passes(&[("sec-fetch-site", "cross-site"), ("sec-fetch-mode", "navigate")]));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_name_that_another_can_own_is_ours(
            host in "(localhost|127\\.0\\.0\\.1)?[.@:/#-]?[a-z]{1,3}\\.example[.@]?(localhost)?(:1)?",
        ) {
            let origin = format!("http://{host}");
            prop_assert!(!passes(&[("host", &host), ("origin", &origin)]));
        }
    }
}
