from django.conf import settings
from django.db import migrations, models


class Migration(migrations.Migration):

    dependencies = [
        ('fleet', '0010_glances_and_folded_uploads'),
        migrations.swappable_dependency(settings.AUTH_USER_MODEL),
    ]

    operations = [
        migrations.RemoveConstraint(
            model_name='fault',
            name='one_open_fault_a_cell_and_kind',
        ),
        migrations.AddField(
            model_name='delivery',
            name='is_reminder',
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name='device',
            name='topic_name',
            field=models.TextField(blank=True),
        ),
        migrations.AddField(
            model_name='repair',
            name='shelves',
            field=models.JSONField(blank=True, default=dict),
        ),
        migrations.AddField(
            model_name='repair',
            name='undo_waiting',
            field=models.BooleanField(default=False),
        ),
        migrations.AddField(
            model_name='upload',
            name='last_rows',
            field=models.BinaryField(null=True),
        ),
        migrations.AlterField(
            model_name='delivery',
            name='state',
            field=models.CharField(choices=[('waiting', 'Waiting'), ('sent', 'Sent'), ('failed', 'Failed'), ('outdated', 'No longer needed')], default='waiting', max_length=16),
        ),
        migrations.AddConstraint(
            model_name='fault',
            constraint=models.UniqueConstraint(condition=models.Q(('state__in', ('new', 'acknowledged', 'confirmed')), models.Q(('kind', 'thermal_event'), _negated=True)), fields=('pack', 'cell', 'kind'), name='one_open_fault_a_cell_and_kind'),
        ),
        migrations.RunSQL(
            ["UPDATE fleet_delivery SET is_reminder = true WHERE title LIKE 'Still unacknowledged%'"],
            migrations.RunSQL.noop,
        ),
    ]
