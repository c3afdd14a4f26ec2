"""What to do about a flow that gives no tag, by its `cause`, for `ipdmark status` and the `undecoded` events."""

ADVICE = {
    "too_few_packets": "a tag needs 100 or so packets with gaps between them; for short or slow flows, use a challenge",
    "too_much_jitter": "the key fits, but the path was too noisy for this step; mark with a larger one",
    "wrong_key_or_clock": "check the key, the step and both clocks, or widen --window; or the rhythm is the flow's own",
    "other_step": "the key fits at another step, so give the detector that one",
    "no_gaps": "a flow that fills its link leaves no gaps to carry a mark, if it has one; use a challenge",
    "faint_mark": "the key fits, but the path spoils much of the mark; mark for longer, or with a larger step",
    "unclear": (
        "check the key and both clocks; if they are right, the rhythm is the flow's own,"
        " or the path has spoiled the mark, which takes a larger step or a challenge"
    ),
}
