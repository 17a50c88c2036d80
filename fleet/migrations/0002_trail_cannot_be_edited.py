from django.db import migrations

# A step may go only with its fault. Django deletes the steps first, so that check waits for the commit.
GUARD = """
CREATE OR REPLACE FUNCTION fleet_guard_trail() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF TG_OP = 'UPDATE' OR EXISTS (SELECT FROM fleet_fault WHERE id = OLD.fault_id) THEN
        RAISE 'The trail of a fault cannot be edited' USING ERRCODE = 'integrity_constraint_violation';
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER never_changed AFTER UPDATE ON fleet_faultevent FOR EACH ROW EXECUTE FUNCTION fleet_guard_trail();
CREATE CONSTRAINT TRIGGER never_deleted_alone AFTER DELETE ON fleet_faultevent
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION fleet_guard_trail();
"""


class Migration(migrations.Migration):
    dependencies = [("fleet", "0001_initial")]
    operations = [migrations.RunSQL([GUARD], "DROP FUNCTION fleet_guard_trail CASCADE")]
