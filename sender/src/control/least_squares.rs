//! A straight line through points.

/// The slope and intercept of the least-squares line through `points`, unless they all have one x.
pub(super) fn fit_line(points: impl Iterator<Item = (f64, f64)> + Clone) -> Option<(f64, f64)> {
    let (count, x_sum, y_sum) = points.clone().fold((0.0, 0.0, 0.0), |(n, xs, ys), (x, y)| {
        (n + 1.0, xs + x, ys + y)
    });
    let (x_mean, y_mean) = (x_sum / count, y_sum / count);
    let moments = |(xy, xx), (x, y): (f64, f64)| {
        (xy + (x - x_mean) * (y - y_mean), xx + (x - x_mean).powi(2))
    };
    let (xy, xx) = points.fold((0.0, 0.0), moments);
    (xx > 1e-12).then(|| (xy / xx, y_mean - xy / xx * x_mean))
}
