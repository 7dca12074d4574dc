from case_studies.verdicts.runs import run


def test_a_stall_without_polish_names_the_option():
    assert "polish=True" in run(20397, method="proximal_bundle", polish=False, time_limit=None).reason
