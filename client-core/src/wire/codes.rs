//! The one-byte codes that say why a round ended for a client.

macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($variant:ident = $code:literal: $text:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
        #[cfg_attr(feature = "defmt", derive(defmt::Format))]
        #[non_exhaustive]
        pub enum $name {
            /// A code from a later release.
            #[error("a cause that this release does not know")]
            Other = 0,
            $(#[doc = $text] #[error($text)] $variant = $code,)*
        }

        impl From<u8> for $name {
            fn from(code: u8) -> Self {
                match code {
                    $($code => Self::$variant,)*
                    _ => Self::Other,
                }
            }
        }
    };
}

codes! {
    /// Why a client declined a round, or withdrew from it.
    Reason {
        Declined = 1: "the client's update does not fit the round's shapes or range",
        WeakRound = 2: "the round promises less privacy than the client asks for",
        BadAnnouncement = 3: "the round's parameters are unsafe, or unknown to the client",
        TooLarge = 4: "the round needs more memory or larger frames than the client has",
        StaleRound = 5: "the client has already been in this round or a later one",
        StateLost = 6: "the client has lost its state of this round",
        NoCohort = 7: "the client does not hold the standing cohort's secrets",
        OutOfRange = 8: "a value or the weight is beyond the round's limit",
        UpdateChanged = 9: "the client's update changed after its upload began",
        RoundChanged = 10: "the announcement, neighbours or roster differ from those the client stored",
        BelowFloor = 11: "the roster or the client's neighbours are fewer than the floor",
        Forbidden = 12: "the client was asked for a secret that the rules protect",
        Corrupt = 13: "a model, share or result failed its integrity check",
        Unsupported = 14: "the round has terms that the client does not support",
        NoWeight = 15: "the client's weight is 0, and it would only seem to fill the roster",
        Failed = 16: "the client could not make its update",
        Repeat = 17: "the client has sent this update before, and needs to train again",
        WeakKey = 18: "the client was given a public key of low order",
        OtherTrustees = 19: "the round's trustees are not those that the client's credential pins",
        NoModel = 20: "the round lacks the layout or the model that the client needs",
        OtherModel = 21: "the client's update was trained on another model than the round's",
    }
}

codes! {
    /// Why the aggregator ended a round for a client, without a result.
    Ending {
        Aborted = 1: "the round was aborted",
        Dropped = 2: "the round went on without this client",
        Full = 3: "the round is full",
        Closed = 4: "the round is already under way",
        NotInvited = 5: "the round is for other clients",
        UnknownRound = 6: "the aggregator does not know this round",
        Damaged = 7: "the aggregator's copy of the result is damaged",
        Refused = 8: "a trustee refused this client's ticket",
    }
}
