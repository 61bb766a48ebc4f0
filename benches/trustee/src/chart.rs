//! Accuracy against `ε`, on a logarithmic axis, under a line for no noise.

use crate::digits::{DELTA, Point};

const LEFT: f64 = 60.0;
const RIGHT: f64 = 600.0;
const TOP: f64 = 40.0;
const BOTTOM: f64 = 300.0;

pub fn svg(points: &[Point]) -> String {
    let noisy: Vec<_> =
        points.iter().filter_map(|point| Some((point.epsilon?, point.accuracy))).collect();
    let [least, most] =
        [noisy.first(), noisy.last()].map(|point| point.map_or(1.0, |point| point.0).ln());
    let x = |epsilon: f64| {
        LEFT + 20.0 + (RIGHT - LEFT - 40.0) * (epsilon.ln() - least) / (most - least)
    };
    let y = |accuracy: f64| BOTTOM - (BOTTOM - TOP) * accuracy / 100.0;
    let mut parts = vec![
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="630" height="350" font-family="sans-serif" font-size="13">"#.into(),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        text(LEFT, 22.0, "start", "Held-out digits read right"),
        text((LEFT + RIGHT) / 2.0, BOTTOM + 40.0, "middle", &format!("ε over the whole training, at δ = {DELTA:e}")),
    ];
    for percent in [0.0, 25.0, 50.0, 75.0, 100.0] {
        parts.push(line(&[(LEFT, y(percent)), (RIGHT, y(percent))], r##"stroke="#dddddd""##));
        parts.push(text(LEFT - 8.0, y(percent) + 4.0, "end", &format!("{percent}%")));
    }
    for Point { accuracy, .. } in points.iter().filter(|point| point.epsilon.is_none()) {
        let style = r##"stroke="#d55e00" stroke-width="2" stroke-dasharray="6 4""##;
        parts.push(line(&[(LEFT, y(*accuracy)), (RIGHT, y(*accuracy))], style));
        parts.push(text(
            LEFT + 4.0,
            y(*accuracy) + 16.0,
            "start",
            &format!("no noise: {accuracy:.1}%"),
        ));
    }
    let curve: Vec<_> =
        noisy.iter().map(|&(epsilon, accuracy)| (x(epsilon), y(accuracy))).collect();
    parts.push(line(&curve, r##"stroke="#0072b2" stroke-width="2""##));
    for (&(epsilon, accuracy), (x, y)) in noisy.iter().zip(curve) {
        parts.push(format!(r##"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="#0072b2"/>"##));
        parts.push(text(x + 6.0, y + 22.0, "middle", &format!("{accuracy:.1}%")));
        parts.push(text(
            x,
            BOTTOM + 18.0,
            "middle",
            &format!("{}", (epsilon * 100.0).round() / 100.0),
        ));
    }
    parts.join("\n") + "\n</svg>\n"
}

fn line(points: &[(f64, f64)], style: &str) -> String {
    let points: Vec<_> = points.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect();
    format!(r#"<polyline points="{}" fill="none" {style}/>"#, points.join(" "))
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!(r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}
