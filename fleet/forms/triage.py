from datetime import datetime, time

from django import forms
from django.utils import timezone

from fleet.faults.triage import ACTIONS, Order, Refused


class OrderFields(forms.Form):
    reason = forms.CharField(required=False)
    until = forms.DateField(label="Shelve until", required=False, widget=forms.DateInput({"type": "date"}))
    assignee = forms.CharField(label="Assign to", required=False)

    def order(self, action: str) -> Order:
        if action not in ACTIONS:
            raise Refused("Choose what to do.")
        if not self.is_valid():
            raise Refused(
                " ".join(f"{self[name].label}: {text}" for name, texts in self.errors.items() for text in texts)
            )
        day = self.cleaned_data["until"]
        until = day and datetime.combine(day, time(), timezone.get_current_timezone())
        return Order(action, self.cleaned_data["reason"], until, self.cleaned_data["assignee"])
