//! The cheating aggregator as a program, for the tests that are written in Python.
//!
//! `cheater SEED VICTIM LINK CREDENTIAL` writes the credential, and prints where it listens.
//! Once its input ends, it prints in how many rounds it got any of an upload, and then its transcript.

use std::error::Error;
use std::{env, fs, io};

use ringsum_tests::cheater::{Cheater, Link, Listener, Victim};

fn main() -> Result<(), Box<dyn Error>> {
    let [_, seed, victim, link, credential] = &Vec::from_iter(env::args())[..] else {
        return Err("usage: cheater SEED VICTIM LINK CREDENTIAL".into());
    };
    let victim = Victim::ALL.into_iter().find(|known| format!("{known:?}") == *victim);
    let victim = victim.ok_or("no such victim")?;
    let link = Link::of(victim).iter().find(|known| format!("{known:?}") == *link);
    let link = *link.ok_or("the victim has no such link")?;
    fs::write(credential, victim.credential())?;
    let listener = Listener::on(link, Cheater::new(seed.parse()?, victim))?;
    println!("{}", listener.server());

    io::copy(&mut io::stdin(), &mut io::sink())?;
    let cheater = listener.cheater();
    println!("{}\n{}", cheater.uploads(), cheater.untimed_transcript().join("\n"));
    Ok(())
}
