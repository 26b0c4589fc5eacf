"""Host logic, the same for every backend. Nothing here touches an array of the series' length."""
