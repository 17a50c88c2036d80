from django.db import migrations

# Until now, a critical fault was reminded of once.
REMIND = """
UPDATE fleet_fault SET remind_at = COALESCE(remind_at, GREATEST(shelved_until, now())),
    escalate_at = GREATEST(shelved_until, now()) + interval '1 hour'
WHERE state = 'new' AND announced_severity = 'critical'
"""


class Migration(migrations.Migration):
    dependencies = [("fleet", "0005_alarms_withdrawals_and_kept_evidence")]
    operations = [migrations.RunSQL([REMIND], migrations.RunSQL.noop)]
