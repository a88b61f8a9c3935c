//! Proportional division under caps.

/// Divides `total` among claims of a weight and a cap, in proportion to weight; what a cap cuts off goes to
/// the others.
pub(crate) fn fill(claims: &[(f64, f64)], total: f64) -> Vec<f64> {
    let mut capped = vec![false; claims.len()];
    loop {
        let (mut rest, mut weights) = (total, 0.0);
        for (&(weight, cap), &capped) in claims.iter().zip(&capped) {
            if capped { rest -= cap } else { weights += weight }
        }
        let share = |weight: f64| rest * weight / weights;
        let mut settled = true;
        for (&(weight, cap), capped) in claims.iter().zip(&mut capped) {
            if !*capped && share(weight) >= cap {
                (*capped, settled) = (true, false);
            }
        }
        if settled {
            let part = |(&(weight, cap), capped)| if capped { cap } else { share(weight) };
            return claims.iter().zip(capped).map(part).collect();
        }
    }
}
