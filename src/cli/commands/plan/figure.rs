//! The paper's figure: the MRRW upper bound and the random coding bound on the rate.

use plotters::prelude::*;

use crate::code::bounds::{mrrw_rate, random_coding_rate};

const UPPER: RGBColor = RGBColor(0xd5, 0x5e, 0x00);
const LOWER: RGBColor = RGBColor(0x00, 0x72, 0xb2);
const SEGMENTS: u32 = 50;

/// The figure as SVG.
pub fn draw(q: usize, tau: f64) -> Result<String, DrawingAreaErrorKind<std::io::Error>> {
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (720, 480)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut chart = ChartBuilder::on(&area)
        .caption(format!("Bounds on the rate for q = {q} and τ = {tau}"), ("sans-serif", 22))
        .margin(16)
        .x_label_area_size(44)
        .y_label_area_size(56)
        .build_cartesian_2d(0.0..1.05 - 1.0 / q as f64, 0.0..1.05)?;
    chart
        .configure_mesh()
        .max_light_lines(0)
        .label_style(("sans-serif", 16))
        .x_desc("relative distance δ = d/n")
        .y_desc("rate R = k_D/n")
        .draw()?;
    let bounds = [
        ("upper bound (MRRW)", mrrw_rate as fn(_, _, _) -> _, UPPER, ["A", "C"], -14),
        ("lower bound (random coding)", random_coding_rate, LOWER, ["B", "D"], -6),
    ];
    for (name, bound, colour, [left, bottom], lift) in bounds {
        let rate = |delta| bound(q, delta, tau);
        let top = rate(0.0);
        let end = first_zero(rate);
        let deltas = (0..=SEGMENTS).map(|step| end * f64::from(step) / f64::from(SEGMENTS));
        let style = colour.stroke_width(2);
        chart
            .draw_series(LineSeries::new(deltas.map(|delta| (delta, rate(delta))), style))?
            .label(format!("{name}: {left} = (0, {top:.3}), {bottom} = ({end:.3}, 0)"))
            .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        let points = [(left, (0.0, top), (8, lift)), (bottom, (end, 0.0), (4, -18))];
        chart.draw_series(points.map(|(letter, point, offset)| {
            EmptyElement::at(point)
                + Circle::new((0, 0), 4, colour.filled())
                + Text::new(letter, offset, ("sans-serif", 16))
        }))?;
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 16))
        .background_style(WHITE)
        .draw()?;
    area.present()?;
    drop((chart, area));
    Ok(svg)
}

/// Where a falling function of δ reaches zero, by bisection.
fn first_zero(rate: impl Fn(f64) -> f64) -> f64 {
    let (low, _) = (0..50).fold((0.0, 1.0), |(low, high), _| {
        let middle = f64::midpoint(low, high);
        if rate(middle) > 0.0 { (middle, high) } else { (low, middle) }
    });
    low
}
