//! Watches one client's frames across retries and reboots, and panics when one breaks a rule.

use ringsum_client::Announcement;
use ringsum_client::internals::announcement::Terms;
use ringsum_client::internals::clause::Entry;
use ringsum_client::internals::wire::{Ask, Doc, Reader, Reply, Request, Say};
use std::collections::{BTreeMap, BTreeSet};

/// What a client has seen and sent in its latest round.
#[derive(Default)]
pub struct Audit {
    /// The announcement that it fetched.
    pub announcement: Option<Announcement>,
    /// The seat that it was given.
    pub seat: Option<u32>,
    /// Every record that it sent, by document, index and input.
    pub sent: BTreeMap<(Doc, u32, Vec<u8>), Vec<u8>>,
    /// The seats whose masks it helped to remove.
    pub unmasked: BTreeSet<u32>,
    /// The seats whose keys it helped to rebuild, or whose ciphertext it helped to decrypt.
    pub unkeyed: BTreeSet<u32>,
    /// Whether its oracle was damaged, so that it may have forgotten keys that it sent.
    pub forgetful: bool,
    saw_roster: bool,
}

impl Audit {
    /// All that it sent of a document, in order.
    pub fn document(&self, doc: Doc) -> Vec<u8> {
        let records = self.sent.iter().filter(|((sent, ..), _)| *sent == doc);
        records.flat_map(|(_, record)| record.clone()).collect()
    }

    /// The terms of the round.
    pub fn terms(&self) -> &Terms {
        self.announcement.as_ref().expect("an announcement").terms()
    }

    pub(crate) fn see(&mut self, reply: &[u8]) {
        let Ok(Reply { round, say: Say::Data(batch) }) = Reply::parse(reply) else { return };
        let known = self.announcement.as_ref().map_or(0, Announcement::round);
        match batch.doc {
            Doc::Announcement if round > known || round == known && self.sent.is_empty() => {
                *self = Self {
                    announcement: Announcement::parse(batch.bytes).ok(),
                    forgetful: self.forgetful,
                    ..Self::default()
                };
            }
            Doc::Clauses if round == known => {
                let (Some(announcement), mut r) = (&mut self.announcement, Reader(batch.bytes))
                else {
                    return;
                };
                while let Ok(entry) = Entry::parse(&mut r, announcement.terms().values) {
                    if let Entry::Compression(compression) = entry {
                        // After a reboot the clause comes again.
                        _ = announcement.compress(&compression);
                    }
                }
            }
            Doc::Place if round == known => {
                let seat = batch
                    .bytes
                    .get(16..20)
                    .map(|seat| u32::from_le_bytes(seat.try_into().unwrap()));
                self.seat = self.seat.or(seat);
            }
            Doc::Roster if round == known => self.saw_roster = true,
            _ => {}
        }
    }

    /// Checks the request that answered `reply`.
    pub(crate) fn check(&mut self, reply: Option<&[u8]>, request: &[u8]) {
        let request = Request::parse(request).expect("a valid request");
        let Ask::Put(doc, at, records) = request.ask else { return };
        let Some(Ok(Reply { say: Say::Task(task), .. })) = reply.map(Reply::parse) else {
            panic!("records that nobody asked for");
        };
        let terms = *self.terms();
        assert_eq!(request.round, terms.round, "rule 8: records for an earlier round");
        assert!(doc <= Doc::Upload || self.saw_roster, "rule 3: {doc:?} before a roster");
        let size = terms.record(doc);
        let offset = |count: usize| terms.sent_len(doc, at..at + count as u32);
        for i in (0..).take_while(|&i| offset(i) < records.len()) {
            let record = &records[offset(i)..offset(i + 1)];
            let input = &task.bytes[i * size.input..][..size.input];
            let first =
                self.sent.entry((doc, at + i as u32, input.to_vec())).or_insert(record.to_vec());
            let may_differ = self.forgetful && doc == Doc::Keys;
            assert!(
                first == record || may_differ,
                "rules 1 and 2: {doc:?} {at} differs from its first sending"
            );
            let seat = || self.seat.expect("a seat");
            let about = || terms.graph.neighbour(seat(), u16::from_le_bytes([input[0], input[1]]));
            match doc {
                Doc::Unmask => self.unmasked.insert(about()),
                Doc::Recover => self.unkeyed.insert(about()),
                Doc::Finish => self.unkeyed.insert(seat()),
                _ => false,
            };
        }
        assert!(self.unmasked.is_disjoint(&self.unkeyed), "rule 4: both secrets of one neighbour");
    }
}
