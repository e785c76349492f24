"""The summary with which `spillover status` begins."""

from tests.support.pipeline import day, experiment, log_path, rows, write_settings


def summary(spillover, folder):
    lines = spillover("status", "-p", folder).out.splitlines()
    return lines[: [line.strip() for line in lines].index("")]


def test_the_summary_says_what_to_do_and_marks_a_decision_that_is_out_of_date(finished, spillover):
    [(decision,)] = rows(finished, "SELECT decision FROM decisions ORDER BY recorded_at DESC LIMIT 1")
    state = f"trial: finished, read out through {day(21)}. Decision: {decision} for treatment"
    assert summary(spillover, finished) == [f"Up to date. Events are loaded through {day(22)}.", f"{state}."]
    log = log_path(finished, 18)
    log.write_text("".join(log.read_text().splitlines(keepends=True)[:-1]))
    first, *_, last = summary(spillover, finished)
    assert first.startswith("Not up to date: use spillover run.") and last == f"{state} (out of date)."
    write_settings(finished, experiments={"trial": experiment(arms={"control": 0.3, "treatment": 0.7})})
    first, second, *_ = summary(spillover, finished)
    assert first.startswith("A run cannot start") and "Undo the edit" in second


def test_many_experiments_take_few_lines(tmp_path, spillover):
    write_settings(tmp_path, experiments={f"[bold]{number}": experiment() for number in range(12)})
    said = summary(spillover, tmp_path)
    assert said[-6:-4] == ["[bold]0: planned.", "[bold]1: planned."] and said[-1].endswith("lists 7 more.")
