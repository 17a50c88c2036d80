import django.db.models.deletion
import django.utils.timezone
from django.db import migrations, models

GUARD = """
CREATE OR REPLACE FUNCTION fleet_guard_evidence() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'UPDATE' OR EXISTS (SELECT FROM fleet_fault WHERE id = OLD.fault_id) THEN
        RAISE 'A version of the evidence cannot be edited' USING ERRCODE = 'integrity_constraint_violation';
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER never_changed AFTER UPDATE ON fleet_evidenceversion
    FOR EACH ROW EXECUTE FUNCTION fleet_guard_evidence();
CREATE CONSTRAINT TRIGGER never_deleted_alone AFTER DELETE ON fleet_evidenceversion
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fleet_guard_evidence();
"""
# Their files' digests are worked out when their pack's next upload comes.
WITHDRAWN = "UPDATE fleet_upload SET file_digest = 'unknown' WHERE state = 'withdrawn'; SET CONSTRAINTS ALL IMMEDIATE"


class Migration(migrations.Migration):

    dependencies = [
        ('fleet', '0011_episodes_reminders_and_device_names'),
    ]

    operations = [
        migrations.CreateModel(
            name='Submission',
            fields=[
                ('digest', models.CharField(max_length=64, primary_key=True, serialize=False)),
                ('at', models.DateTimeField(db_index=True, default=django.utils.timezone.now)),
                ('answer', models.BinaryField(null=True)),
            ],
        ),
        migrations.AddField(
            model_name='device',
            name='is_released',
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name='repair',
            name='parts',
            field=models.JSONField(blank=True, default=list),
        ),
        migrations.AddField(
            model_name='upload',
            name='file_digest',
            field=models.CharField(blank=True, db_default='', max_length=32),
        ),
        migrations.CreateModel(
            name='EvidenceVersion',
            fields=[
                ('id', models.BigAutoField(auto_created=True, primary_key=True, serialize=False, verbose_name='ID')),
                ('kept_at', models.DateTimeField(auto_now_add=True)),
                ('occasion', models.CharField(max_length=64)),
                ('as_of', models.DateTimeField()),
                ('diagnosis', models.JSONField()),
                ('views', models.BinaryField()),
                ('samples', models.BinaryField(null=True)),
                ('fault', models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name='evidence_versions', to='fleet.fault')),
            ],
            options={
                'ordering': ['id'],
            },
        ),
        migrations.CreateModel(
            name='ReadSettings',
            fields=[
                ('digest', models.CharField(max_length=32, primary_key=True, serialize=False)),
                ('settled', models.JSONField()),
                ('capacity_ah', models.FloatField()),
                ('dbc', models.BinaryField(null=True)),
                ('pack', models.ForeignKey(on_delete=django.db.models.deletion.CASCADE, related_name='+', to='fleet.pack')),
            ],
            options={
                'verbose_name_plural': 'read settings',
            },
        ),
        migrations.AddField(
            model_name='upload',
            name='read_with',
            field=models.ForeignKey(blank=True, null=True, on_delete=django.db.models.deletion.CASCADE, related_name='+', to='fleet.readsettings'),
        ),
        migrations.AddIndex(
            model_name='upload',
            index=models.Index(fields=['pack', 'file_digest'], name='uploads_of_a_file'),
        ),
        migrations.RunSQL([GUARD], "DROP FUNCTION fleet_guard_evidence CASCADE"),
        migrations.RunSQL([WITHDRAWN], migrations.RunSQL.noop),
    ]
