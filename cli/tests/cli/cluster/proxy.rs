//! Hosts by message, through a HAProxy that ends TLS.

use std::fs;

use super::services::{free_address, terminate_tls};
use crate::client::messages::open;
use crate::server::served::Process;
use crate::server::trusted::Trusted;

#[test]
fn a_host_goes_through_a_tls_proxy_whose_certificate_it_trusts_and_no_other() {
    let fleet = Trusted::by_message(3, "");
    let (served, front) = (&fleet.served, free_address());
    let _proxy = terminate_tls(served, &front, served.http());
    // The model and the upload each take many chunks.
    let values = |client: i32| (0..100_000).map(move |index| index % 1000 * client);
    (0..4).for_each(|client| served.write_integers(&format!("u-{client}.npy"), values(client)));
    open(served, "--model u-3.npy");
    let host = |client: usize, roots: &str| {
        let mut command = served.command(&format!(
            "client u-{client}.npy --credential c-{client}.credential --server https://{front} \
             --model m-{client}.npy --out got-{client}.npy"
        ));
        Process::spawn(command.env("SSL_CERT_FILE", roots).env_remove("SSL_CERT_DIR"))
    };
    host(0, "other.pem").fail("SSL_CERT_FILE");
    assert_eq!(served.metric("message_exchanges_total"), 0.0);

    let mut hosts = vec![host(0, "proxy.pem"), host(1, "proxy.pem")];
    hosts.extend(served.clients([2], "u-#.npy"));
    hosts.iter_mut().for_each(|host| drop(host.succeed()));
    assert_eq!(served.values("got-0.npy"), served.values("u-1.npy"));
    assert_eq!(
        fs::read(served.path("m-1.npy")).unwrap(),
        fs::read(served.path("u-3.npy")).unwrap()
    );
}
