<?xml version="1.0" encoding="UTF-8"?>
<opsa-mef>
  <define-fault-tree name="EmergencyCooling">
    <label>An invented system: two of three pump trains must run.</label>
    <define-gate name="no-cooling">
      <or>
        <basic-event name="tank"/>
        <atleast min="2">
          <gate name="train-a"/>
          <gate name="train-b"/>
          <gate name="train-c"/>
        </atleast>
      </or>
    </define-gate>
    <define-gate name="train-a">
      <or><basic-event name="pump-a"/><basic-event name="valve-a"/><gate name="no-power"/></or>
    </define-gate>
    <define-gate name="train-b">
      <or><basic-event name="pump-b"/><basic-event name="valve-b"/><gate name="no-power"/></or>
    </define-gate>
    <define-gate name="train-c">
      <or><basic-event name="pump-c"/><basic-event name="valve-c"/><basic-event name="turbine"/></or>
    </define-gate>
    <define-gate name="no-power">
      <and><basic-event name="grid"/><basic-event name="diesel"/></and>
    </define-gate>
  </define-fault-tree>
  <model-data>
    <define-basic-event name="tank"><float value="0.001"/></define-basic-event>
    <define-basic-event name="pump-a"><float value="0.03"/></define-basic-event>
    <define-basic-event name="pump-b"><float value="0.03"/></define-basic-event>
    <define-basic-event name="pump-c"><float value="0.03"/></define-basic-event>
    <define-basic-event name="valve-a"><float value="0.01"/></define-basic-event>
    <define-basic-event name="valve-b"><float value="0.01"/></define-basic-event>
    <define-basic-event name="valve-c"><float value="0.01"/></define-basic-event>
    <define-basic-event name="turbine"><float value="0.05"/></define-basic-event>
    <define-basic-event name="grid"><float value="0.1"/></define-basic-event>
    <define-basic-event name="diesel"><float value="0.04"/></define-basic-event>
  </model-data>
</opsa-mef>
