import subprocess
from pathlib import Path

import yaml

from tests.support.programs import require

RULES = Path(__file__).parents[2] / "config" / "alerts.yaml"


def histogram(name, quick, slow):
    """Each minute, `quick` observations under 0.025 s and `slow` ones from 5 to 10 s."""
    counts = {"0.025": quick, "5.0": quick, "10.0": quick + slow, "+Inf": quick + slow}
    return {f'{name}_bucket{{le="{le}"}}': f"0+{count}x90" for le, count in counts.items()}


def series(*, ill):
    return {
        'up{job="opencache"}': "0x90" if ill else "1x90",
        'process_open_fds{job="opencache"}': "900x90" if ill else "20x90",
        'process_max_fds{job="opencache"}': "1000x90",
        "opencache_origin_requests_total": "0+1000x90",
        "opencache_origin_errors_total": "0+100x90" if ill else "0+10x90",
        "opencache_origin_up": "0x90" if ill else "1x90",
        "opencache_origin_failures_total": "0+9x90",
        "opencache_certificate_expiry_timestamp_seconds": f"{86400 * (13 if ill else 15)}x90",
        "opencache_last_reload_successful": "0x90" if ill else "1x90",
        "opencache_restart_needed": "1x90" if ill else "0x90",
        "opencache_disk_failing": "1x90" if ill else "0x90",
        "opencache_sealed_lapsed": "1x90" if ill else "0x90",
        "opencache_operator_up": "0x90" if ill else "1x90",
        "opencache_allocator_faults_total": "0+1x90" if ill else "3x90",
        **histogram("opencache_origin_latency_seconds", 100, 50 if ill else 1),
        **histogram("opencache_event_loop_lag_seconds", 600, 50 if ill else 1),
    }


def promtool(*arguments):
    result = subprocess.run([require("promtool"), *arguments], capture_output=True, text=True)
    return result.returncode, result.stdout + result.stderr


def test_promtool_accepts_the_rules():
    code, output = promtool("check", "rules", RULES)
    assert code == 0, output


def test_every_alert_fires_for_an_ill_node_and_none_for_a_well_one(tmp_path):
    def case(ill, firing):
        inputs = [{"series": name, "values": values} for name, values in series(ill=ill).items()]
        check = {
            "expr": 'count(ALERTS{alertstate="firing"}) or vector(0)',
            "eval_time": "80m",
            "exp_samples": [{"labels": "{}", "value": firing}],
        }
        return {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}

    alerts = len(yaml.safe_load(RULES.read_text())["groups"][0]["rules"])
    tests = {"rule_files": [str(RULES)], "tests": [case(True, alerts), case(False, 0)]}
    (tmp_path / "tests.yaml").write_text(yaml.safe_dump(tests))
    code, output = promtool("test", "rules", tmp_path / "tests.yaml")
    assert code == 0, output
