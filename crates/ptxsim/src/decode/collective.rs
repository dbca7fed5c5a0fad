//! Shuffles, reductions and votes, in which the whole warp takes part.

use super::atomic::Reduction;
use super::decoder::Decoder;
use crate::error::{Result, bail};
use crate::instruction::Op;
use crate::machine::lanes::{ALL_LANES, Mask, WARP_SIZE, each_lane, lanes_where};

pub fn shuffle(decoder: &mut Decoder) -> Result<Op> {
    decoder.require(&["sync", "b32"])?;
    match ["bfly", "idx", "down", "up"].into_iter().find(|mode| decoder.take(mode)) {
        Some("bfly") => shuffle_by(decoder, false, |lane, distance, _| lane ^ distance),
        Some("idx") => {
            shuffle_by(decoder, false, |lane, index, segment| (lane & segment) | (index & !segment))
        }
        Some("down") => shuffle_by(decoder, false, |lane, distance, _| lane + distance),
        Some(_) => shuffle_by(decoder, true, |lane, distance, _| lane - distance),
        None => bail!("it names no mode"),
    }
}

/// `partner` finds the lane to read from this lane, the second source, and the mask of the segment's number.
fn shuffle_by(
    decoder: &mut Decoder,
    bound_is_lower: bool,
    partner: impl Fn(i32, i32, i32) -> i32 + Send + Sync + 'static,
) -> Result<Op> {
    let (destination, in_range_predicate) = decoder.destination_and_predicate::<u32>()?;
    let values = decoder.source::<u32>()?;
    let selectors = decoder.source::<u32>()?;
    let controls = decoder.source::<u32>()?;
    let members = decoder.source::<u32>()?;
    let op = Op::vectorised(
        #[inline(always)]
        move |machine, mask| {
            machine.registers.check_members(members, mask)?;
            let registers = &mut machine.registers;
            let [values, selectors, controls] =
                [registers.row(values), registers.row(selectors), registers.row(controls)];
            let field = |word: u32| word as i32 & 31;
            let segments = each_lane(|lane| field(controls[lane] >> 8));
            let bounds =
                each_lane(|lane| (lane as i32 & segments[lane]) | (field(controls[lane]) & !segments[lane]));
            let partners = each_lane(|lane| partner(lane as i32, field(selectors[lane]), segments[lane]));
            let is_in_range = |lane: usize| {
                if bound_is_lower { partners[lane] >= bounds[lane] } else { partners[lane] <= bounds[lane] }
            };
            let sources = each_lane(|lane| if is_in_range(lane) { partners[lane] } else { lane as i32 });
            let results = each_lane(|lane| values[sources[lane] as usize % WARP_SIZE]);
            registers.set_row(destination, mask, &results);
            registers.set_predicate(in_range_predicate, mask, lanes_where(is_in_range));
            Ok(())
        },
    );
    Ok(op.collective())
}

pub fn reduce(decoder: &mut Decoder) -> Result<Op> {
    decoder.require(&["sync"])?;
    let (reduction, ty) = Reduction::take(decoder)?;
    let destination = decoder.destination::<u32>()?;
    let terms = decoder.source::<u32>()?;
    let members = decoder.source::<u32>()?;
    let op = Op::scalar(move |machine, mask| {
        machine.registers.check_members(members, mask)?;
        let [first, rest @ ..] = *machine.registers.row(terms);
        let total = rest.iter().fold(first.into(), |total, &term| reduction.apply(ty, total, term.into()));
        machine.registers.set_row(destination, mask, &[total as u32; WARP_SIZE]);
        Ok(())
    });
    Ok(op.collective())
}

pub fn vote(decoder: &mut Decoder) -> Result<Op> {
    decoder.require(&["sync"])?;
    decoder.ty()?;
    let verdict = decoder.choose::<fn(Mask) -> bool>(&[
        ("all", |ballot| ballot == ALL_LANES),
        ("any", |ballot| ballot != 0),
        ("uni", |ballot| ballot == 0 || ballot == ALL_LANES),
    ]);
    let destination = match verdict {
        Some(_) => decoder.destination::<bool>()?,
        None => decoder.require(&["ballot"]).and_then(|()| decoder.destination::<u32>())?,
    };
    let votes = decoder.source::<bool>()?;
    let members = decoder.source::<u32>()?;
    let op = Op::scalar(move |machine, mask| {
        machine.registers.check_members(members, mask)?;
        let registers = &mut machine.registers;
        let ballot = registers.predicate(votes);
        match verdict {
            Some(passes) => {
                registers.set_predicate(destination, mask, if passes(ballot) { ALL_LANES } else { 0 })
            }
            None => registers.set_row(destination, mask, &[ballot; WARP_SIZE]),
        }
        Ok(())
    });
    Ok(op.collective())
}
