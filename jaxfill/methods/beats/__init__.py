"""ECG and PPG from the recording's own beats.

Each lead is a template that recurs at the beats' times, on a baseline, with correlated noise. The
times in a gap are inferred from the rhythm on both sides. `method` runs these steps:

1. `leads` derives a limb lead from any two others, and in the end makes the fills agree.
2. `observed` lists the beats that `peaks` finds in the samples, and says how surprising they are.
   `episodes` runs the next three steps on the whole signal, and again on each unusual stretch.
3. `finding` gives one set of beat times for all leads, and for ECG, PPG and pressure together:
   - `features` turns the signal into slopes and an envelope;
   - `tracking` decodes the beats with the hidden semi-Markov model of `hsmm`, whose transitions
     are in `rhythm` and whose emissions are in `emissions`;
   - `alignment` refines the times of the observed beats to a fraction of a sample;
   - `timing` infers the others from the RR intervals, with the Gaussian process of `beat_series`;
   - `trains` picks the likeliest train of beats from that process and from the Markov chain;
   - `bootstrap` draws trains from the observed beats, where the rhythm is irregular.
4. `channel` fills each lead by itself. `corrector`, a small network, blends four candidate fills:
   - the lead's `template` at those times (`model`), with its residual from `kriging`;
     `ectopy` adds what a beat of another shape has;
   - two from the signal's nearest neighbours in time (`analogues`);
   - `kriging` alone, which is also the whole fill where no beat repeats.
5. `regression` predicts a lead from the others, and `multilead` averages that with step 4.
   `doubts` lowers each beat's confidence by the surprise, and says which gaps to leave.
6. `lead_prior` restores a standard lead of which no sample was ever seen.

Times are in samples unless a name says otherwise. A "period" is the median RR interval. All of it
is NumPy: its shapes follow the number of beats and gaps, its small systems need float64, and
starting an accelerator would take longer than most repairs.
"""

from jaxfill.methods.beats.method import Beats

__all__ = ["Beats"]
