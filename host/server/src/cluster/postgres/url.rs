//! From a URL to a connection's settings. The URL may hold a password, so no message repeats any of it.

use std::{net::IpAddr, time::Duration};

use percent_encoding::percent_decode_str;
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use tokio_postgres::{
    Config,
    config::{Host, SslMode},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::{
    base::{Error, error::Invalid},
    cluster::runtime::tls_provider,
};

/// Where the database is, and how to trust it.
pub struct DatabaseUrl {
    pub config: Config,
    pub tls: MakeRustlsConnect,
}

fn invalid(why: impl std::fmt::Display) -> Error {
    Invalid::DatabaseUrl { cause: why.to_string() }.into()
}

impl DatabaseUrl {
    /// Unless the URL says otherwise, a database on another machine needs TLS. TLS always checks the
    /// certificate and the name in it.
    pub fn parse(url: &str) -> Result<Self, Error> {
        let (user, rest) = url.split_at(url.find('@').unwrap_or(0));
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let base = [user, place].concat();
        let mut mode = None;
        let mut authorities = None;
        let mut others = Vec::new();
        for option in query.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("sslmode", value)) => mode = Some(value),
                Some(("sslrootcert", file)) => {
                    authorities = Some(percent_decode_str(file).decode_utf8_lossy())
                }
                _ => others.push(option),
            }
        }
        let form = "give postgres://USER:PASSWORD@HOST:PORT/NAME, with any @ or % of the password as %40 or %25";
        let is_url = ["postgres://", "postgresql://"].iter().any(|scheme| url.starts_with(scheme));
        let parsed = format!("{base}?{}", others.join("&")).parse::<Config>().ok();
        let mut config = parsed
            .filter(|_| is_url && base.matches('@').count() <= 1)
            .ok_or_else(|| invalid(form))?;
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        let is_here = |host: &Host| match host {
            Host::Tcp(name) => {
                name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
            }
            Host::Unix(_) => true,
        };
        let is_local = config.get_hosts().iter().all(is_here)
            && config.get_hostaddrs().iter().all(IpAddr::is_loopback);
        let needs_tls = match mode {
            None => authorities.is_some() || !is_local,
            Some("disable") => false,
            Some("require" | "verify-ca" | "verify-full") => true,
            Some(_) => return Err(invalid("sslmode is disable or verify-full")),
        };
        config.ssl_mode(if needs_tls { SslMode::Require } else { SslMode::Disable });
        config.application_name("ringsum").keepalives_idle(Duration::from_secs(10));
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(Duration::from_secs(5));
        }

        let mut roots = RootCertStore::empty();
        match authorities.as_deref().filter(|&file| file != "system") {
            Some(file) => {
                let certificates =
                    CertificateDer::pem_file_iter(file).into_iter().flatten().flatten();
                if roots.add_parsable_certificates(certificates).0 == 0 {
                    return Err(invalid("sslrootcert names no file of certificates in PEM"));
                }
            }
            None if needs_tls => {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            }
            None => {}
        }
        let tls = ClientConfig::builder_with_provider(tls_provider().into());
        let tls = tls
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .with_root_certificates(roots)
            .with_no_client_auth();
        Ok(Self { config, tls: MakeRustlsConnect::new(tls) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_local_database_goes_without_tls_and_no_refusal_shows_a_password() {
        let mode = |url| DatabaseUrl::parse(url).map(|url| url.config.get_ssl_mode()).unwrap();
        for url in [
            "postgres://u:a?b@127.0.0.1/d",
            "postgresql://u@localhost:5/d",
            "postgres:///d?host=/run",
            "postgres://u@db.example/d?sslmode=disable",
        ] {
            assert_eq!(mode(url), SslMode::Disable, "{url}");
        }
        for url in ["postgres://u@db.example/d", "postgres://u@127.0.0.1/d?sslmode=verify-full"] {
            assert_eq!(mode(url), SslMode::Require, "{url}");
        }
        for url in [
            "postgres://u:hunter2@h:port/d",
            "postgres://u:x@hunter2@h/d",
            "postgres://u:hunter2@h/d?sslmode=prefer",
            "postgres://u:hunter2@h/d?sslrootcert=/none",
            "host=h password=hunter2",
        ] {
            let refusal = DatabaseUrl::parse(url).err().expect(url).to_string();
            assert!(!refusal.contains("hunter2"), "{refusal}");
        }
    }
}
