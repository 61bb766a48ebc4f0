//! `/health` and `/metrics`. They never wait for the trustee, so they cannot time it.

use std::sync::{Arc, Mutex};

use axum::{
    Json, Router,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
    routing::get,
};
use ringsum_aggregator::trustee::{Refusal, Status};
use ringsum_service::{
    metrics::{Counter, Exposition},
    sync::lock,
};
use serde_json::json;

/// Why the trustee closed a connection.
#[derive(Clone, Copy)]
pub(crate) enum CloseReason {
    Stranger,
    Unauthentic,
    Oversized,
    Timeout,
    Busy,
    Storage,
}

/// The label of each [`CloseReason`], in order.
const CLOSED: [&str; 6] = ["stranger", "unauthentic", "oversized", "timeout", "busy", "storage"];
const TICKETS: [&str; 4] = ["not_listed", "second_ticket", "over_budget", "bad_ticket"];

impl CloseReason {
    pub fn name(self) -> &'static str {
        CLOSED[self as usize]
    }
}

#[derive(Clone, Copy, Default)]
struct Gauges {
    status: Status,
    members: usize,
    members_failing: bool,
    storage_failing: bool,
}

#[derive(Default)]
pub(crate) struct Monitor {
    pub requests: Counter,
    pub refused_requests: Counter,
    pub answers: Counter,
    pub storage_errors: Counter,
    closed: [Counter; CLOSED.len()],
    refused_tickets: [Counter; TICKETS.len()],
    gauges: Mutex<Gauges>,
}

impl Monitor {
    /// Counts a closed connection, and returns how many of its kind there have been.
    pub fn closed(&self, why: CloseReason) -> u64 {
        self.closed[why as usize].add(1)
    }

    pub fn refused_ticket(&self, why: Refusal) {
        let [not_listed, second_ticket, over_budget, bad_ticket] = &self.refused_tickets;
        let counter = match why {
            Refusal::NotListed => not_listed,
            Refusal::SecondTicket => second_ticket,
            Refusal::OverBudget => over_budget,
            _ => bad_ticket,
        };
        counter.add(1);
    }

    pub fn update(&self, status: Status, members: usize, members_failing: bool) {
        let mut gauges = lock(&self.gauges);
        *gauges = Gauges { status, members, members_failing, ..*gauges };
    }

    pub fn set_failing(&self, storage_failing: bool) {
        lock(&self.gauges).storage_failing = storage_failing;
    }

    pub fn router(self: Arc<Self>) -> Router {
        Router::new().route("/health", get(health)).route("/metrics", get(metrics)).with_state(self)
    }
}

async fn health(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    let (code, status) = match *lock(&monitor.gauges) {
        Gauges { storage_failing: true, .. } => {
            (StatusCode::SERVICE_UNAVAILABLE, "storage failing")
        }
        Gauges { members_failing: true, .. } => {
            (StatusCode::SERVICE_UNAVAILABLE, "members file unusable")
        }
        _ => (StatusCode::OK, "ok"),
    };
    (code, Json(json!({ "status": status })))
}

async fn metrics(State(monitor): State<Arc<Monitor>>) -> impl IntoResponse {
    let Gauges { status, members, members_failing, storage_failing } = *lock(&monitor.gauges);
    let mut text = Exposition::default();
    for (name, help, value) in [
        ("trustee_round", "The round that is open or answered, or 0.", status.round.unwrap_or(0)),
        ("trustee_answered", "1 once that round is answered.", status.answered.into()),
        ("trustee_tickets", "Its tickets, or once answered its roster.", status.tickets as u64),
        ("trustee_members", "Devices on the list.", members as u64),
        (
            "trustee_members_failing",
            "1 while the members file is unusable.",
            members_failing.into(),
        ),
        ("trustee_requests_total", "Requests of the aggregator.", monitor.requests.get()),
        ("trustee_refused_requests_total", "Those refused.", monitor.refused_requests.get()),
        ("trustee_answers_total", "Rounds answered.", monitor.answers.get()),
        ("storage_failing", "1 if the last request met a failing disk.", storage_failing.into()),
        ("storage_errors_total", "Failures of the disk.", monitor.storage_errors.get()),
    ] {
        text.single(name, help, value);
    }
    let tickets = TICKETS.into_iter().zip(monitor.refused_tickets.iter().map(Counter::get));
    text.labelled("trustee_refused_tickets_total", "Tickets refused.", "reason", tickets);
    let closed = CLOSED.into_iter().zip(monitor.closed.iter().map(Counter::get));
    text.labelled("refusals_total", "Connections that the trustee closed.", "reason", closed);
    ([(header::CONTENT_TYPE, Exposition::CONTENT_TYPE)], text.0)
}
