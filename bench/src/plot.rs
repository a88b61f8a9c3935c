//! Draws line charts as small SVG files.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};

const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777"];
/// The edges of the plotting area.
const LEFT: f64 = 50.0;
const RIGHT: f64 = 530.0;
const TOP: f64 = 36.0;
const BOTTOM: f64 = 260.0;

#[derive(clap::Args)]
pub struct Plots {
    /// Where to write the plot
    #[arg(long = "plots", value_name = "DIR")]
    dir: Option<PathBuf>,
}

/// A named line, whose x is in seconds.
pub type Line = (String, Vec<(f64, f64)>);

impl Plots {
    /// Writes `name.svg`, if a directory was given. The first line is drawn boldest.
    pub fn draw(&self, name: &str, title: &str, lines: &[Line]) -> Result<()> {
        let Some(dir) = &self.dir else { return Ok(()) };
        let points = || lines.iter().flat_map(|line| &line.1);
        let (x_ticks, y_ticks) = (ticks(points().map(|point| point.0)), ticks(points().map(|point| point.1)));
        let x = |value: f64| LEFT + (RIGHT - LEFT) * value / x_ticks[x_ticks.len() - 1];
        let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / y_ticks[y_ticks.len() - 1];
        let mut svg = String::from(r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 720 290" "#);
        writeln!(
            svg,
            r#"font-family="sans-serif" font-size="12"><rect width="720" height="290" fill="white"/>"#
        )?;
        writeln!(svg, r#"<text x="{LEFT}" y="20" font-weight="bold">{title}</text>"#)?;
        for &tick in &y_ticks {
            writeln!(svg, r#"<path d="M{LEFT} {:.0}H{RIGHT}" stroke="gainsboro"/>"#, y(tick))?;
            writeln!(svg, r#"<text x="44" y="{:.0}" text-anchor="end">{tick}</text>"#, y(tick) + 4.0)?;
        }
        for &tick in &x_ticks {
            writeln!(svg, r#"<text x="{:.0}" y="278" text-anchor="middle">{tick} s</text>"#, x(tick))?;
        }
        for (index, (label, points)) in lines.iter().enumerate().rev() {
            let (colour, width) = (COLOURS[index % COLOURS.len()], if index == 0 { 3.0 } else { 1.5 });
            let stroke = format!(r#"fill="none" stroke="{colour}" stroke-width="{width}""#);
            let path: Vec<String> =
                points.iter().map(|point| format!("{:.0},{:.0}", x(point.0), y(point.1))).collect();
            let row = TOP + 20.0 * index as f64;
            writeln!(svg, r#"<polyline points="{}" {stroke}/>"#, path.join(" "))?;
            writeln!(
                svg,
                r#"<path d="M545 {row}h20" {stroke}/><text x="572" y="{}">{label}</text>"#,
                row + 4.0
            )?;
        }
        let path = dir.join(name).with_extension("svg");
        std::fs::create_dir_all(dir)
            .and_then(|()| std::fs::write(&path, svg + "</svg>\n"))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Round numbers from zero to just past the largest value.
fn ticks(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let largest = values.fold(1.0, f64::max);
    let steps = (-1..12).flat_map(|power| [2.5, 5.0, 10.0].map(|digit| digit * 10f64.powi(power)));
    let step = steps.into_iter().find(|step| largest / step <= 7.0).unwrap_or(largest);
    (0..=(largest / step).ceil() as u32).map(|tick| f64::from(tick) * step).collect()
}
