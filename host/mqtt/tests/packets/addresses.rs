//! A broker's URL.

use ringsum_mqtt::{Address, BadAddress};

fn shown(url: &str) -> Result<String, BadAddress> {
    Address::parse(url).map(|address| address.to_string())
}

#[test]
fn an_address_is_shown_with_its_port_and_without_its_login() {
    assert_eq!(shown("mqtt://me:p%40ss:@x@host/a/b-1.c").unwrap(), "mqtt://host:1883/a/b-1.c");
    assert_eq!(shown("mqtt://[::1]/a").unwrap(), "mqtt://[::1]:1883/a");
    assert_eq!(shown("mqtt://[::1]:9/a").unwrap(), "mqtt://[::1]:9/a");
    assert_eq!(shown("mqtts://host/a"), Err(BadAddress::Tls));
    for url in ["mqtt://host", "mqtt:///a", "mqtt://host:x/a", "mqtt://me:%ff@host/a", "host/a"] {
        assert_eq!(shown(url), Err(BadAddress::Form), "{url}");
    }
    // A slash in a password must not turn the rest of it into a prefix, which is logged.
    assert_eq!(shown("mqtt://me:12/34@host/a"), Err(BadAddress::Prefix));
}

#[test]
fn a_prefix_stays_text() {
    for prefix in ["", "a/", "a//b", "+", "a/#", "$SYS", "$share/a", "a\0", "a b", &"a".repeat(129)]
    {
        assert_eq!(shown(&format!("mqtt://host/{prefix}")), Err(BadAddress::Prefix), "{prefix}");
    }
}
